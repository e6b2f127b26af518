using Hotplugger.Linux;
using Hotplugger.Usb;
using Microsoft.Win32.SafeHandles;
using Tmds.Linux;

namespace Hotplugger.Vms;

/// <summary>
/// Lets a user open one device's node for as long as its QEMU needs to do so. Each loan is first noted as an
/// empty file, so that the next daemon can end it if this one is killed.
/// </summary>
/// <param name="runFolder">The daemon's own.</param>
internal sealed class NodeLoans(Sysfs sysfs, string runFolder)
{
    private readonly string _notes = $"{runFolder}/loans";

    /// <summary>Call it after udev has set the node's mode, as that would upset the access list.</summary>
    public async Task<Refusal?> DuringAsync(DeviceKey device, uint user, Func<Task<Refusal?>> attach)
    {
        try
        {
            return Begin(device, user) is { } problem ? new Refusal(RefusalKind.Failed, problem) : await attach();
        }
        finally
        {
            End(device, user);
        }
    }

    /// <summary>Null if the user can open the node now, and otherwise why not.</summary>
    private string? Begin(DeviceKey device, uint user)
    {
        using var node = Find(device);
        if (node is null)
        {
            return $"{device.Node} is gone";
        }

        // What logind has given the user is not ours to take back.
        if (AccessList.Names(Files.PathOf(node), user))
        {
            return null;
        }

        try
        {
            Directory.CreateDirectory(_notes);
            File.WriteAllBytes(NoteOf(device, user), []);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return $"cannot write to {_notes} ({e.Message}); run the daemon as root";
        }

        int error = AccessList.Add(Files.PathOf(node), user);
        return error == 0
            ? null
            : $"cannot let QEMU open {device.Node} ({Files.Describe(error)}); /dev needs POSIX access lists";
    }

    /// <summary>Does nothing if there was no loan.</summary>
    private void End(DeviceKey device, uint user)
    {
        string note = NoteOf(device, user);
        if (!File.Exists(note))
        {
            return;
        }

        using var node = Find(device);
        if (node is not null)
        {
            AccessList.Remove(Files.PathOf(node), user);
        }

        File.Delete(note);
    }

    public void EndAll()
    {
        foreach (string name in Files.Names(_notes))
        {
            if (
                name.Split('@') is [var id, var number]
                && GuestId.Parse(id) is { } device
                && uint.TryParse(number, out uint user)
            )
            {
                End(device, user);
            }
        }
    }

    private string NoteOf(DeviceKey device, uint user) => $"{_notes}/{GuestId.Of(device)}@{user}";

    /// <summary>The node of this very device, never of one that has taken its number since.</summary>
    private SafeFileHandle? Find(DeviceKey device)
    {
        var node = Files.Open(device.Node, LibC.O_PATH, out _);
        if (sysfs.IsPresent(device))
        {
            return node;
        }

        node?.Dispose();
        return null;
    }
}
