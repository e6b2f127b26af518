using Hotplugger.Control;
using Hotplugger.Linux;

namespace Hotplugger.Daemon;

/// <summary>The daemon's folder in /run. Holding its lock keeps a second daemon from starting.</summary>
internal static class RunFolder
{
    /// <exception cref="CannotStartException">Another daemon has it, or the folder cannot be written.</exception>
    public static IDisposable Lock()
    {
        const int WouldBlock = 11;
        var options = new FileStreamOptions
        {
            Mode = FileMode.OpenOrCreate,
            Access = FileAccess.ReadWrite,
            Share = FileShare.None,
            UnixCreateMode = FileSwap.OwnerOnly,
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
            throw new CannotStartException(
                $"Cannot take the lock in {ControlSocket.Folder} ({e.Message}); run the daemon as root, with room in /run"
            );
        }
    }
}
