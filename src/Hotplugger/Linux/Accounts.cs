using System.Runtime.InteropServices;

namespace Hotplugger.Linux;

/// <summary>Looks accounts up through NSS, so that LDAP and systemd's dynamic users count.</summary>
internal static unsafe class Accounts
{
    private const int BufferSize = 64 * 1024;

    /// <param name="user">A name or a number.</param>
    public static uint? UserId(string user)
    {
        if (uint.TryParse(user, out uint number))
        {
            return number;
        }

        Native.Account entry;
        byte* buffer = stackalloc byte[BufferSize];
        return Native.getpwnam_r(user, &entry, buffer, BufferSize, out nint found) == 0 && found != 0 ? entry.Id : null;
    }

    /// <summary>Its number, if it has no name.</summary>
    public static string NameOf(uint user) => Find(user).Name ?? $"{user}";

    public static string? HomeOf(uint user) => Find(user).Home;

    public static uint? GroupId(string group)
    {
        Native.Account entry;
        byte* buffer = stackalloc byte[BufferSize];
        return Native.getgrnam_r(group, &entry, buffer, BufferSize, out nint found) == 0 && found != 0
            ? entry.Id
            : null;
    }

    private static (string? Name, string? Home) Find(uint user)
    {
        Native.Account entry;
        byte* buffer = stackalloc byte[BufferSize];
        bool isKnown = Native.getpwuid_r(user, &entry, buffer, BufferSize, out nint found) == 0 && found != 0;
        return isKnown ? (Marshal.PtrToStringUTF8(entry.Name), Marshal.PtrToStringUTF8(entry.Home)) : default;
    }
}
