using Hotplugger.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb.Drivers;

/// <summary>
/// Watches a device's node, and asks the kernel about QEMU's claims. A claim belongs to an open file,
/// so making or testing one in QEMU's name takes a copy of QEMU's own descriptor.
/// </summary>
internal sealed class PassedDevice : IPassedDevice
{
    private readonly UsbDevice _device;
    private readonly Sysfs _sysfs;
    private readonly OpenFiles _openFiles;
    private readonly int? _qemu;
    private readonly List<IDisposable?> _watches = [];
    private string _sleeps;
    private bool _isFirstLook = true;
    private Opener? _visitor;

    /// <summary>False once a search has found no other program with the node open, until one opens it.</summary>
    private volatile bool _mayHaveVisitor = true;

    public PassedDevice(UsbDevice device, int? qemu, Sysfs sysfs, OpenFiles openFiles, Action<DeviceSign> seen)
    {
        _device = device;
        _sysfs = sysfs;
        _openFiles = openFiles;
        _sleeps = CountSleeps();

        // The process that made a VM's socket can be its launcher.
        var descriptor = qemu is { } pid ? OpenFiles.In(pid, Node).FirstOrDefault() : null;
        descriptor ??= openFiles.Find(Node, opener => opener.IsQemu);
        _qemu = descriptor?.Pid;

        _watches.Add(Inotify.Watch(Node, FileEvents.Opened | FileEvents.ClosedAfterWriting, Report));
        if (descriptor is not null)
        {
            // Under libvirt, QEMU has a /dev of its own, and so another node for the same device.
            _watches.Add(Inotify.Watch(descriptor.Link, FileEvents.ClosedAfterWriting, Report));
        }

        // A sleep is a write to this file. On a reserved port, nothing else tells that it has ended the claims.
        _watches.Add(
            Inotify.Watch($"{sysfs.Root}/power/state", FileEvents.ClosedAfterWriting, (_, _) => seen(DeviceSign.Doubt))
        );

        void Report(FileEvents events, string name)
        {
            if (events.HasFlag(FileEvents.Opened))
            {
                _mayHaveVisitor = true;
                seen(DeviceSign.Opened);
            }
            else if (events.HasFlag(FileEvents.ClosedAfterWriting))
            {
                seen(DeviceSign.Closed);
            }
        }
    }

    private string Node => _device.Key.Node;

    public bool IsOpen() => QemusDescriptors().Count > 0;

    public Grip Examine()
    {
        // The kernel locks the device for this attribute, so a reset that is under way ends first.
        string? configuration = Files.ReadText($"{_sysfs.Folder(_device.Port)}/bConfigurationValue");

        string sleeps = CountSleeps();
        bool hasSlept = sleeps != _sleeps;
        _sleeps = sleeps;

        var descriptors = QemusDescriptors();
        if (descriptors.Count == 0)
        {
            return new Grip(IsOpen: false, hasSlept);
        }

        // The search takes long, so it comes before the claims are read. Right after an attach it is spared.
        bool hasVisitor = !_isFirstLook && HasVisitor();
        var interfaces = _sysfs.Interfaces(_device.Port);

        // To test a claim is to make it, should QEMU have let go this instant. So it is not done without cause.
        bool mayHaveRival = _isFirstLook || hasVisitor;
        bool hasRival = mayHaveRival && interfaces.Exists(one => one.IsClaimed && IsClaimedByAnother(one, descriptors));
        _isFirstLook = false;
        return new Grip(IsOpen: true, hasSlept)
        {
            IsConfigured = !string.IsNullOrEmpty(configuration),
            Claims = ClaimsOn(interfaces),
            HasHostDriver = interfaces.Exists(one => one.HasHostDriver),
            Transfers = _sysfs.CountTransfers(_device.Port),
            HasVisitor = hasVisitor,
            Rival = hasRival && OtherOpeners() is [var first, ..] ? PlainText.Of(first.ToString()) : null,
        };
    }

    public bool ClaimForVm(bool evict)
    {
        // Of several, one was left over from a failed attach, and a claim on that one would lock QEMU out.
        if (!OddDevices.CanBeClaimedAhead(_device) || QemusDescriptors() is not [var only])
        {
            return false;
        }

        if (evict && OtherOpeners().Exists(opener => opener.IsVm))
        {
            return false;
        }

        using var node = only.Borrow(Node);
        if (node is null)
        {
            return false;
        }

        var interfaces = _sysfs.Interfaces(_device.Port);
        bool hasAll = interfaces.Count > 0;
        foreach (var one in interfaces)
        {
            int error = Usbfs.ClaimInterface(node, one.Number);
            if (error == EBUSY && evict && one.IsClaimed)
            {
                error = Usbfs.SeizeInterface(node, one.Number);
            }

            hasAll &= error == 0;
        }

        return hasAll;
    }

    public void FinishProbes()
    {
        foreach (var one in _sysfs.Interfaces(_device.Port))
        {
            _sysfs.Probe(one.Name);

            // That skips an interface whose probe has begun. Reading this takes the lock that the probe holds.
            Files.ReadText($"{_sysfs.Folder(_device.Port)}/{one.Name}/supports_autosuspend");
        }
    }

    // In the kernel's order: the node refuses to open, then it goes, and the device's folder goes last.
    public bool IsUnplugged() => _sysfs.IsBeingUnplugged(_device.Key) || Files.Status(Node) is null;

    public void Dispose() => _watches.ForEach(watch => watch?.Dispose());

    private static Claims ClaimsOn(List<UsbInterface> interfaces)
    {
        if (!interfaces.Exists(one => one.IsClaimed))
        {
            return Claims.None;
        }
        return interfaces.TrueForAll(one => one.IsClaimed) ? Claims.All : Claims.Some;
    }

    private bool HasVisitor()
    {
        if (!_mayHaveVisitor)
        {
            return false;
        }
        // Cleared first, so that a program that comes during the search sets it again.
        _mayHaveVisitor = false;
        _visitor = _visitor?.Has(Node) == true ? _visitor : OtherOpeners().Find(opener => opener.MayWrite);
        if (_visitor is not null)
        {
            _mayHaveVisitor = true;
        }
        return _visitor is not null;
    }

    /// <summary>A sleep that failed halfway has stopped the devices too.</summary>
    private string CountSleeps()
    {
        string folder = $"{_sysfs.Root}/power/suspend_stats";
        return $"{Files.ReadText($"{folder}/success")} {Files.ReadText($"{folder}/fail")}";
    }

    private List<Opener> QemusDescriptors() => _qemu is { } pid ? OpenFiles.In(pid, Node) : [];

    private List<Opener> OtherOpeners() => _openFiles.All(Node).FindAll(opener => opener.Pid != _qemu);

    private bool IsClaimedByAnother(UsbInterface claimed, List<Opener> descriptors)
    {
        foreach (var descriptor in descriptors)
        {
            using var node = descriptor.Borrow(Node);
            if (node is null || Usbfs.ClaimInterface(node, claimed.Number) != EBUSY)
            {
                return false;
            }
        }

        return true;
    }
}
