using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>
/// Asks the guards about one device, the cheap questions first.
/// A disk that is found free stays locked until this is disposed.
/// </summary>
internal sealed class UseFinder(Sysfs sysfs, OpenFiles openFiles, UsbDevice device) : IDisposable
{
    private readonly DiskGuard _disks = new(sysfs, device.Port);
    private readonly NetworkGuard _network = new(sysfs, device.Port);

    /// <summary>A program or a VM that has claimed the device itself, past the host's drivers.</summary>
    public static HostUse ClaimBy(Opener? opener) =>
        new(
            opener is { IsVm: false } ? UseKind.Program : UseKind.Vm,
            $"{opener?.ToString() ?? "a program"} has claimed it"
        );

    /// <summary>Another machine may have it, so nothing overrides this.</summary>
    public static HostUse? FindExport(Sysfs sysfs, UsbDevice device) =>
        sysfs.IsExported(device.Port)
            ? new HostUse(UseKind.Vm, "usbip exports it")
            {
                Until = $"you run 'usbip unbind -b {device.Port}'",
                GoesOn = () => sysfs.IsExported(device.Port),
            }
            : null;

    /// <summary>Any use of a device that none of our VMs has.</summary>
    public static HostUse? FindAny(Sysfs sysfs, OpenFiles openFiles, UsbDevice device)
    {
        if (sysfs.Interfaces(device.Port).Exists(one => one.IsClaimed))
        {
            return ClaimBy(openFiles.Find(device.Key.Node, _ => true));
        }

        using var uses = new UseFinder(sysfs, openFiles, device);
        return FindExport(sysfs, device) ?? uses.Find(HostsRights.All);
    }

    /// <summary>A use through the host's drivers.</summary>
    public HostUse? Find(HostsRights rights)
    {
        if (rights.KeepsWhatIsBusy && FindPlainUse() is { } use)
        {
            return use with { GoesOn = use.GoesOn ?? (() => GoesOn(use)) };
        }

        List<string> volumes = [.. _disks.Stack().Select(volume => $"/dev/{volume}")];
        var programs = new ProgramGuard(openFiles, device, volumes, rights.HasHadTime ? OtherNodes() : [], rights);
        if (programs.FindKnown() is { } known)
        {
            return known;
        }

        // The lock makes a mount fail, so it is not taken on a disk that is to stay anyway.
        bool needsLock = rights.KeepsWhatIsBusy && rights.RecentUse is null;
        return (needsLock ? _disks.Lock() : null) ?? programs.Search();
    }

    /// <summary>Writes out what the host has yet to write to the device's disks.</summary>
    public void FlushDisks() => _disks.Flush();

    public void Dispose() => _disks.Dispose();

    private HostUse? FindPlainUse() => _disks.FindPlainUse() ?? _network.FindUse();

    private bool GoesOn(HostUse use)
    {
        using var afresh = new UseFinder(sysfs, openFiles, device);
        return afresh.FindPlainUse()?.Description == use.Description;
    }

    private List<ProvidedNode> OtherNodes()
    {
        var taps = _network.Stack().Select(name => ProvidedNodes.OfTap(sysfs, name)).OfType<ProvidedNode>();
        return [.. ProvidedNodes.Of(sysfs, device.Port).Where(node => node.Kind != "block"), .. taps];
    }
}
