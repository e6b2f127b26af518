using Hotplugger.Config;
using Hotplugger.Pipeline.Health;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Records;

/// <summary>A device that a VM lists, or has been asked to add. It outlasts an unplug until the VM has let go.</summary>
internal sealed class VmEntry
{
    /// <summary>Whether the VM had it open at its last report.</summary>
    public bool IsOpen { get; set; }

    /// <summary>Set while it counts as attached, so that its detach is announced also after an unplug.</summary>
    public NamedDevice? Attached { get; set; }

    public string? Remark { get; set; }

    /// <summary>Why the last detach failed.</summary>
    public string? Obstacle { get; set; }

    public TimeSpan NextDetach { get; set; }
}

/// <summary>The ledger's record of one VM.</summary>
internal sealed class TrackedVm
{
    private int _questions;

    public TrackedVm(VmConfig config)
    {
        Config = config;
        Signs = new DeviceSigns(Wake.Send);
        Requests = new VmRequests(Wake.Send);
    }

    /// <summary>The attacher reads this from its own task.</summary>
    public VmConfig Config { get; set; }

    public string Name => Config.Name;

    /// <summary>Wakes its attacher.</summary>
    public WakeSignal Wake { get; } = new();

    public DeviceSigns Signs { get; }

    public VmRequests Requests { get; }

    /// <summary>As of its last report.</summary>
    public Readiness Readiness { get; set; } = new Readiness.Unknown();

    /// <summary>When that last changed.</summary>
    public TimeSpan ReadinessSince { get; set; }

    /// <summary>See <see cref="VmView.HidesPauses"/>.</summary>
    public bool HidesPauses { get; set; }

    /// <summary>See <see cref="Upkeep.Remarks"/>.</summary>
    public IReadOnlyList<string> Remarks { get; set; } = [];

    /// <summary>Its QEMU's, if that is known.</summary>
    public int? ProcessId { get; set; }

    /// <summary>Why it is not ready, as a sentence.</summary>
    public string Condition => $"{Name} {Readiness.Why}";

    public bool IsUp => Readiness.IsUp;

    /// <summary>How often it has been asked for its readiness. The attacher reads this from its own task.</summary>
    public int Questions => Volatile.Read(ref _questions);

    /// <summary>How many of those its last report has answered.</summary>
    public int Answers { get; set; }

    /// <summary>Where the switch goes depends on its readiness, so a change must be noticed also if no event tells of it.</summary>
    public bool MattersToSwitch { get; set; }

    /// <summary>Its guest sleeps, and the user has asked for the switch to go there.</summary>
    public bool IsToBeWoken { get; set; }

    /// <summary>Why the last try to wake it failed.</summary>
    public string? WakeProblem { get; set; }

    /// <summary>It has left the config, and stays only to give its devices back.</summary>
    public bool IsRetiring { get; set; }

    public Dictionary<DeviceKey, VmEntry> Entries { get; } = [];

    /// <summary>The devices of which it is an owner.</summary>
    public HashSet<TrackedDevice> Owned { get; } = [];

    /// <summary>Has its attacher ask the VM itself. Returns the question's number, to compare with <see cref="Answers"/>.</summary>
    public int AskForReadiness()
    {
        int number = Interlocked.Increment(ref _questions);
        Wake.Send();
        return number;
    }

    /// <summary>What the user should know of a device that it has.</summary>
    public string? RemarkOn(TrackedDevice device) =>
        DeviceStatus.Join(Entries[device.Key].Remark, OddDevices.Remark(device.Usb), device.MountRemark);

    /// <summary>What keeps it from giving the device up, if anything does.</summary>
    public string? ObstacleTo(DeviceKey device) =>
        Readiness is Readiness.Silent ? Condition : Entries.GetValueOrDefault(device)?.Obstacle;
}
