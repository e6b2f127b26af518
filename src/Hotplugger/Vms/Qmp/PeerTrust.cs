using Hotplugger.Linux;

namespace Hotplugger.Vms.Qmp;

/// <summary>A descriptor gives its receiver the device, keystrokes and all, whatever its own rights are.</summary>
/// <param name="Objection">Set if the peer is not the VM at all.</param>
internal readonly record struct PeerTrust(bool MayReceiveDescriptors, string? Objection = null)
{
    public const string Remedy = "anyone can write to its socket's folder, so set 'user' to the account that runs QEMU";

    public static PeerTrust Judge(string socket, uint peer, string? user)
    {
        // QEMU's -runas opens its sockets as root before it becomes the user.
        if (peer == 0)
        {
            return new(true);
        }

        if (user is null)
        {
            return new(!IsOpenToAll(socket) && !IsOpenToAll(Files.RealPath(socket)));
        }

        if (Accounts.UserId(user) is not { } expected)
        {
            return new(false, $"there is no account '{user}'; correct 'user'");
        }

        return peer == expected
            ? new(true)
            : new(false, $"uid {peer} listens on {socket}, not '{user}'; run QEMU as '{user}', or correct 'user'");
    }

    private static bool IsOpenToAll(string? socket)
    {
        string? folder = Path.GetDirectoryName(socket);
        var status = folder is null ? null : Files.Status(folder);
        return status?.Mode.HasFlag(UnixFileMode.OtherWrite) ?? true;
    }
}
