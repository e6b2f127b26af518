using System.Threading.Channels;
using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

internal enum Stage
{
    /// <summary>An attach is under way, or got no answer.</summary>
    Pending,
    Live,

    /// <summary>The VM lists it, but QEMU has closed it.</summary>
    Dead,
}

/// <summary>A device in a VM. It outlasts the device's <see cref="Slot"/> until the VM has let go.</summary>
internal sealed class Holding(Stage stage, NamedDevice? device)
{
    public Stage Stage { get; set; } = stage;

    /// <summary>Null if it was unplugged before the daemon started.</summary>
    public NamedDevice? Device { get; set; } = device;

    public string? Remark { get; set; }

    /// <summary>Why it is dead, whatever the VM says.</summary>
    public DeviceFault? Fault { get; set; }

    /// <summary>Why the last detach failed, and when to try again.</summary>
    public (string Reason, TimeSpan Retry)? Stuck { get; set; }
}

/// <summary>What an attacher is to do next.</summary>
internal abstract record Step
{
    /// <summary>The devices that belong in the VM and work there, as far as is known.</summary>
    public IReadOnlyList<UsbDevice> Working { get; init; } = [];

    public sealed record Attach(UsbDevice Device, VmConfig Config, TakeOptions Options, PortWishes Wishes) : Step;

    public sealed record Detach(DeviceKey Key) : Step;

    public sealed record Rest(TimeSpan? Until) : Step;

    public sealed record Retire : Step;
}

/// <summary>The matcher's record of one VM.</summary>
internal sealed class Guest(VmConfig config)
{
    /// <summary>The attacher reads this from its own task.</summary>
    public VmConfig Config { get; set; } = config;

    public string Name => Config.Name;

    public Bell Bell { get; } = new();

    public DeviceSigns Signs => field ??= new(Bell.Ring);

    /// <summary>Work from the control socket, for the attacher to do between steps. When it is full, senders wait.</summary>
    public Channel<Func<IVm, VmView, Task>> Errands { get; } = Channel.CreateBounded<Func<IVm, VmView, Task>>(4);

    /// <summary>The last report that changed its state. Its devices are in <see cref="Held"/>.</summary>
    public VmView View { get; set; } = new(VmState.Unknown, "has not been looked at yet");

    public VmState State => View.State;

    public string? Reason => View.Reason;

    public bool IsUp => State is VmState.Running or VmState.Stalled;

    /// <summary>It has left the config, and stays only to give its devices back.</summary>
    public bool IsRetiring { get; set; }

    public Dictionary<DeviceKey, Holding> Held { get; } = [];

    /// <summary>The devices for which it is a candidate.</summary>
    public HashSet<Slot> Claimed { get; } = [];

    /// <param name="mustStay">Whether the device belongs here, or nothing can be said of it now.</param>
    public Step NextStep(Func<DeviceKey, bool> mustStay, Func<Slot, PortWishes> wishes, TimeSpan now)
    {
        if (State == VmState.Stalled) return new Step.Rest(null);

        // Detaching comes first, as it frees guest ports.
        TimeSpan? until = null;
        foreach (var (key, holding) in Held)
        {
            if (holding.Stage == Stage.Live && mustStay(key)) continue;
            if (!(holding.Stuck?.Retry > now)) return new Step.Detach(key);
            until = Clock.Earlier(until, holding.Stuck?.Retry);
        }
        if (IsRetiring && Held.Count == 0) return new Step.Retire();

        var next = Claimed.Where(slot => slot.Target == this && slot.Due is not null).MinBy(slot => (slot.Due, slot.Key.Port.Bus, slot.Key.Port.Route));
        if (!(next?.Due <= now)) return new Step.Rest(Clock.Earlier(until, next?.Due));
        var options = new TakeOptions(Config.TakeBusy, Config.TakeBusy || next.BelongsToVms, next.WasLetGo || now < next.FreshUntil);
        return new Step.Attach(next.Device.Usb, Config, options, wishes(next));
    }
}
