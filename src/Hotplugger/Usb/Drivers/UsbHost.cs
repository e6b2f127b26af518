using Hotplugger.Linux;
using Hotplugger.Usb.Events;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Usb.Drivers;

/// <summary>Moves devices between the host's drivers and none, through sysfs.</summary>
internal sealed class UsbHost(Sysfs sysfs, OpenFiles openFiles, ReservedPorts reserved, TimeProvider time) : IUsbHost
{
    private static readonly Refusal HasUnauthorizedInterface = new(
        RefusalKind.Unauthorized,
        "one of its interfaces is not authorized; it follows once you allow all of them, by their 'authorized' in sysfs"
    );

    private static readonly Refusal NeedsAddress = new(RefusalKind.NeedsAddress, OddDevices.WhyByAddress);

    private readonly UnreadDisks _unread = new(sysfs, time);
    private readonly UsbfsMemory _memory = new(sysfs);

    public TimeSpan SinceSearch => openFiles.SinceSearch;

    public Refusal? Take(UsbDevice device, TakeOptions options)
    {
        var interfaces = sysfs.Interfaces(device.Port);
        if (!IsAuthorized(device.Port))
        {
            return Refusal.NotAuthorized;
        }

        if (UseFinder.FindExport(sysfs, device) is { } export)
        {
            return export.ToRefusal(device);
        }

        if (FindClaim(device, interfaces, options) is { } claim)
        {
            bool IsClaimed() => sysfs.Interfaces(device.Port).Exists(one => one.IsClaimed);
            bool isForProgram = claim.Kind == UseKind.Program;
            return (isForProgram ? claim with { GoesOn = IsClaimed } : claim).ToRefusal(device);
        }

        // QEMU cannot use a device that has no configuration, and a reserved port leaves it with none.
        int error = Configure(device);
        if (error != 0)
        {
            string reason =
                $"the kernel cannot configure it ({Files.Describe(error)}); try another cable, or a powered hub";
            return Unplugged(device) ?? new Refusal(RefusalKind.Failed, reason);
        }

        // Only now, as it has no interfaces without a configuration.
        if (sysfs.Interfaces(device.Port).Exists(one => !IsAuthorized(device.Port, one.Name)))
        {
            return HasUnauthorizedInterface;
        }

        using var uses = new UseFinder(sysfs, openFiles, device);
        var bound = WithHostDrivers(device);
        if (Objection(device, bound, options.Rights, uses) is { } busy)
        {
            return busy;
        }
        if (!device.GoesByAddress && OddDevices.MisreportsItsConfiguration(device, () => AskConfiguration(device)))
        {
            return NeedsAddress;
        }
        TakeDriversOff(device, bound, options.Rights, uses);

        // Last, so that no program loses a device that then stays with the host.
        UnbindAll(device, interfaces.FindAll(one => one.IsClaimed));
        var refusal = Unplugged(device) ?? CheckStreams(device, bound);
        if (refusal is null)
        {
            _memory.MakeRoomFor(device);
        }

        return refusal;
    }

    // QEMU would unbind them too, but a frozen one only later, when the host may have mounted the disk.
    public Refusal? Unbind(UsbDevice device, HostsRights rights)
    {
        if (UseFinder.FindExport(sysfs, device) is { } export)
        {
            return export.ToRefusal(device);
        }

        using var uses = new UseFinder(sysfs, openFiles, device);
        var bound = WithHostDrivers(device);
        if (Objection(device, bound, rights, uses) is { } busy)
        {
            return busy;
        }
        TakeDriversOff(device, bound, rights, uses);
        return null;
    }

    public bool GiveBack(UsbDevice device, bool isInNoVm, bool isUnprepared)
    {
        var interfaces = sysfs.Interfaces(device.Port);
        if (!MayTouch(device))
        {
            return true;
        }

        if (IsStillInVm(device, interfaces, isInNoVm))
        {
            return false;
        }

        // The guest, or we, chose the configuration. The kernel chooses its own when it binds the device anew.
        bool isBoundAnew = device.Configurations.Count > 1 && interfaces.TrueForAll(one => one.Driver is null);
        if (isBoundAnew)
        {
            Files.Write($"{sysfs.Folder(device.Port)}/driver/unbind", device.Port.ToString());
            sysfs.Probe(device.Port.ToString());
        }

        // Interfaces that come into being here are announced by the kernel.
        bool keepsInterfaces = interfaces.Count > 0 && !isBoundAnew;
        Configure(device);
        WithoutDrivers(device).ForEach(free => sysfs.Probe(free.Name));
        if (keepsInterfaces)
        {
            WithoutDrivers(device).ForEach(free => Announce(device, free));
        }

        if (isUnprepared)
        {
            SetWakeUp(device);
        }

        return true;
    }

    public bool IsBeingUnplugged(DeviceKey device) => sysfs.IsBeingUnplugged(device);

    public long CountTransfers(UsbDevice device) => sysfs.CountTransfers(device.Port);

    public Refusal? Prepare(UsbDevice device, bool isInNoVm)
    {
        if (!MayTouch(device))
        {
            return Refusal.NotAuthorized;
        }

        // In a VM it is the guest that chooses.
        if (sysfs.IsUnconfigured(device.Port) && !IsStillInVm(device, [], isInNoVm))
        {
            Configure(device);
        }

        SetWakeUp(device);
        return null;
    }

    public string? Reserve(UsbPort port) => reserved.Reserve(port);

    public void Release(UsbPort port) => reserved.Release(port);

    public IPassedDevice? Watch(UsbDevice device, int? qemu, Action<DeviceSign> seen)
    {
        bool hasNode = Files.Status(device.Key.Node)?.Kind == FileKind.CharacterDevice;
        return hasNode ? new PassedDevice(device, qemu, sysfs, openFiles, seen) : null;
    }

    private Refusal? Unplugged(UsbDevice device) => sysfs.IsBeingUnplugged(device.Key) ? Refusal.BeingUnplugged : null;

    /// <summary>
    /// pcscd looks at an interface when udev announces it, and never again. An event for the device itself would be a
    /// new plug to USBGuard, which would block it again, and to the user's own rules.
    /// </summary>
    private void Announce(UsbDevice device, UsbInterface free) =>
        Files.Write($"{sysfs.Folder(device.Port)}/{free.Name}/uevent", $"add {Uevent.OwnMark}");

    /// <summary>
    /// The host's driver lets a keyboard wake the host, and a udev rule may undo that. The setting exists only once
    /// the device is configured, so on a held port neither has happened.
    /// </summary>
    private void SetWakeUp(UsbDevice device)
    {
        if (device.HasBootKeyboard && Files.RealPath(sysfs.Folder(device.Port)) is { } folder)
        {
            bool isForbidden = UdevRules.ForbidWakeUp(UdevRules.In(UdevRules.Folders), folder);
            Files.Write($"{folder}/power/wakeup", isForbidden ? "disabled" : "enabled");
        }
    }

    /// <summary>A use of the device through the host's drivers that keeps it from being taken, or one that has just ended.</summary>
    private Refusal? Objection(UsbDevice device, List<UsbInterface> bound, HostsRights rights, UseFinder uses)
    {
        // First, or labels that came during the search for a use would end the wait and never be looked at.
        var unread = rights.MayReadLabels ? _unread.Check(device) : null;
        var use = bound.Count == 0 ? null : uses.Find(rights);
        return use?.ToRefusal(device) ?? rights.RecentUse?.ToRefusalAfterwards(device) ?? unread;
    }

    private List<UsbInterface> WithHostDrivers(UsbDevice device) =>
        sysfs.Interfaces(device.Port).FindAll(one => one.HasHostDriver);

    private List<UsbInterface> WithoutDrivers(UsbDevice device) =>
        sysfs.Interfaces(device.Port).FindAll(one => one.Driver is null);

    /// <summary>Call it once the host's drivers are off. They are let back if the disk cannot go.</summary>
    private Refusal? CheckStreams(UsbDevice device, List<UsbInterface> wereBound)
    {
        // The host's own driver for such disks binds only where there are streams.
        if (device.WithStreams is not { } streams || wereBound.Exists(one => one.Driver == "uas"))
        {
            return null;
        }

        using (var node = sysfs.Open(device.Key, out _))
        {
            if (node is null || !Usbfs.LacksStreams(node, streams.Interface, streams.Alternate, streams.Address))
            {
                return null;
            }
        }

        wereBound.ForEach(one => sysfs.Probe(one.Name));
        return OddDevices.WithoutStreams;
    }

    private void TakeDriversOff(UsbDevice device, List<UsbInterface> bound, HostsRights rights, UseFinder uses)
    {
        if (bound.Count > 0 && !rights.KeepsWhatIsBusy)
        {
            uses.FlushDisks();
        }
        UnbindAll(device, bound);
    }

    private byte? AskConfiguration(UsbDevice device)
    {
        using var node = sysfs.Open(device.Key, out _);
        return node is null ? null : Usbfs.AskConfiguration(node);
    }

    /// <summary>A program or a VM that has claimed the device, and keeps it from being taken.</summary>
    private HostUse? FindClaim(UsbDevice device, List<UsbInterface> interfaces, TakeOptions options)
    {
        string node = device.Key.Node;
        if (!interfaces.Exists(one => one.IsClaimed))
        {
            // QEMU unbinds every driver as it opens a device, but claims it only when the guest configures it.
            bool mayBeInVm = !options.IsInNoVm && !interfaces.Exists(one => one.HasHostDriver);
            return mayBeInVm && openFiles.OfVms.Find(node, opener => opener.IsQemu) is { } qemu
                ? UseFinder.ClaimBy(qemu)
                : null;
        }

        // What the VM's own QEMU has left open after letting go is no use of the device.
        bool Counts(Opener opener) => !(options.IsInNoVm && opener.Pid == options.Qemu);
        var known = openFiles.Find(node, Counts);
        if (options.Rights.ProgramsCount || known is null || known.IsVm)
        {
            return UseFinder.ClaimBy(known ?? openFiles.Find(node, _ => true));
        }

        return openFiles.OfVms.All(node).Find(opener => Counts(opener) && opener.IsVm) is { } vm
            ? UseFinder.ClaimBy(vm)
            : null;
    }

    private bool IsStillInVm(UsbDevice device, List<UsbInterface> interfaces, bool isInNoVm)
    {
        if (interfaces.Exists(one => one.IsClaimed))
        {
            // A dying QEMU's descriptors leave /proc a moment before the kernel ends its claims.
            var opener = openFiles.Find(device.Key.Node, one => !(isInNoVm && one.IsQemu));
            return opener is null || opener.IsQemu;
        }

        if (isInNoVm || device.IsHub || interfaces.Exists(one => one.HasHostDriver))
        {
            return false;
        }

        return openFiles.OfVms.Find(device.Key.Node, opener => opener.IsQemu) is not null;
    }

    private bool MayTouch(UsbDevice device) =>
        sysfs.IsPresent(device.Key) && IsAuthorized(device.Port) && !sysfs.IsExported(device.Port);

    /// <param name="part">An interface's folder, or else the device's own.</param>
    private bool IsAuthorized(UsbPort port, string part = ".") =>
        Files.ReadText($"{sysfs.Folder(port)}/{part}/authorized") != "0";

    /// <summary>Sets a configuration if none is set. Returns errno, or 0.</summary>
    private int Configure(UsbDevice device) =>
        device.DefaultConfiguration is { } value && sysfs.IsUnconfigured(device.Port)
            ? Files.Write($"{sysfs.Folder(device.Port)}/bConfigurationValue", value.ToString())
            : 0;

    private void UnbindAll(UsbDevice device, List<UsbInterface> interfaces)
    {
        if (interfaces.Count == 0 || !sysfs.IsPresent(device.Key))
        {
            return;
        }

        // By the driver's name, so that a claim that QEMU has made in place of a driver meanwhile stays.
        foreach (var one in interfaces)
        {
            Files.Write($"{sysfs.Root}/bus/usb/drivers/{one.Driver}/unbind", one.Name);
        }
    }
}
