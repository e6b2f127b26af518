using System.Threading.Channels;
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

/// <summary>Work from the control socket that needs a VM's connection.</summary>
internal delegate Task ControlRequest(IVm vm, VmView view);

/// <summary>The ledger's record of one VM.</summary>
internal sealed class TrackedVm
{
    public TrackedVm(VmConfig config)
    {
        Config = config;
        Signs = new DeviceSigns(Wake.Send);
    }

    /// <summary>The attacher reads this from its own task.</summary>
    public VmConfig Config { get; set; }

    public string Name => Config.Name;

    /// <summary>Wakes its attacher.</summary>
    public WakeSignal Wake { get; } = new();

    public DeviceSigns Signs { get; }

    /// <summary>The attacher serves them between steps. When it is full, senders wait.</summary>
    public Channel<ControlRequest> ControlRequests { get; } = Channel.CreateBounded<ControlRequest>(4);

    /// <summary>The last report that changed its state. Its devices are in <see cref="Entries"/>.</summary>
    public VmView View { get; set; } = new(VmState.Unknown, "has not been looked at yet");

    /// <summary>Its QEMU's, if that is known.</summary>
    public int? ProcessId { get; set; }

    public VmState State => View.State;

    public TimeSpan? PausedSince { get; set; }

    /// <summary>Why it is not running, as a sentence.</summary>
    public string Condition => $"{Name} {View.Reason}";

    public bool IsUp => State is VmState.Running or VmState.Stalled;

    /// <summary>It has left the config, and stays only to give its devices back.</summary>
    public bool IsRetiring { get; set; }

    public Dictionary<DeviceKey, VmEntry> Entries { get; } = [];

    /// <summary>The devices of which it is an owner.</summary>
    public HashSet<TrackedDevice> Owned { get; } = [];

    /// <summary>What the user should know of a device that it has.</summary>
    public string? RemarkOn(TrackedDevice device) =>
        DeviceStatus.Join(Entries[device.Key].Remark, OddDevices.Remark(device.Usb), device.MountRemark);

    /// <summary>What keeps it from giving the device up, if anything does.</summary>
    public string? ObstacleTo(DeviceKey device) =>
        State == VmState.Stalled ? Condition : Entries.GetValueOrDefault(device)?.Obstacle;
}
