using Hotplugger.Control;

namespace Hotplugger.Daemon;

/// <summary>The daemon's folder in /run. Holding its lock keeps a second daemon from starting.</summary>
internal static class RunFolder
{
    public const UnixFileMode OwnerOnly = UnixFileMode.UserRead | UnixFileMode.UserWrite;

    /// <summary>Null if the folder cannot be written, as when the daemon is tried out without root.</summary>
    /// <exception cref="CannotStartException">Another daemon has it.</exception>
    public static IDisposable? Lock(Action<string> warn)
    {
        const int WouldBlock = 11;
        var options = new FileStreamOptions
        {
            Mode = FileMode.OpenOrCreate,
            Access = FileAccess.ReadWrite,
            Share = FileShare.None,
            UnixCreateMode = OwnerOnly,
            BufferSize = 0,
        };
        try
        {
            Directory.CreateDirectory(ControlSocket.Folder);
            return new FileStream($"{ControlSocket.Folder}/lock", options);
        }
        catch (IOException e) when (e.HResult == WouldBlock)
        {
            throw new CannotStartException(
                "Another hotpluggerd is running; stop it first, as with 'systemctl stop hotpluggerd'"
            );
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            warn($"Cannot write to {ControlSocket.Folder}, so there is no control socket; run the daemon as root");
            return null;
        }
    }
}
