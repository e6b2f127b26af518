using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Moving;

/// <summary>What a user can ask for.</summary>
internal abstract record Command
{
    /// <summary>Who has asked, for the journal.</summary>
    public string User { get; init; } = "a user";

    /// <summary>It does not wait for a disk's transfers to pause.</summary>
    public bool IsForced { get; init; }

    public Cause Cause =>
        this switch
        {
            Chord => Cause.Hotkey,
            Attach => Cause.Asked("attach", User),
            Detach or DetachVm => Cause.Asked("detach", User),
            Reset or ResetVm => Cause.Asked("reset", User),
            Replug => Cause.Asked("replug", User),
            _ => Cause.Asked("switch", User),
        };

    public sealed record Attach(IReadOnlyList<UsbPort> Ports, string Vm) : Command;

    public sealed record Detach(IReadOnlyList<UsbPort> Ports) : Command;

    public sealed record DetachVm(string Vm) : Command;

    /// <param name="Port">Null for all.</param>
    public sealed record Reset(UsbPort? Port) : Command;

    public sealed record ResetVm(string Vm) : Command;

    /// <param name="IsByPower">Its caller switches the socket off and on, once it has its answer.</param>
    public sealed record Replug(UsbPort Port, bool IsByPower = false) : Command;

    /// <param name="Place">A VM's name, "host", or null for the next that can use the devices.</param>
    public sealed record Switch(string? Place) : Command;

    /// <summary>A switch to the next, which is dropped during another, as its user cannot see yet where the keyboard will be.</summary>
    public sealed record Chord : Command;
}

/// <summary>How a command has ended.</summary>
internal abstract record Outcome
{
    public static Outcome Superseded { get; } = new Failed("a newer move has taken its place", FailureKind.Superseded);

    /// <param name="Devices">Those that it concerned.</param>
    /// <param name="Place">Where a switch has gone.</param>
    public sealed record Done(IReadOnlyList<DeviceKey> Devices, string? Place = null) : Outcome;

    public sealed record Failed(string Reason, FailureKind Kind = FailureKind.Blocked) : Outcome;
}
