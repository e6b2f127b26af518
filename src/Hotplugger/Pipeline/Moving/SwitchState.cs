using System.Collections.Immutable;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Moving;

/// <summary>All that is known of the switch, beside its position.</summary>
internal sealed record SwitchState
{
    /// <summary>Null while there is no switch, or its VMs have yet to report.</summary>
    public string? Place { get; init; }

    /// <summary>Why it went there.</summary>
    public Cause Cause { get; init; } = Cause.Config;

    /// <summary>Until then it stays there, also if that VM is paused.</summary>
    public TimeSpan NewUntil { get; init; }

    public string? Announced { get; init; }

    /// <summary>See <see cref="SwitchRules.Lead"/>.</summary>
    public UsbPort? Lead { get; init; }

    public Search? Search { get; init; }

    /// <summary>The VMs on whose readiness it depends. A change there must be noticed also if no event tells of it.</summary>
    public ImmutableArray<string> Watched { get; init; } = [];

    public TimeSpan? EndOfStay { get; init; }
}

internal enum Inquiry
{
    None,
    ToAsk,
    Asked,
    Answered,
    ToWake,
    Waking,
}

/// <summary>The search for the first of some places that can use the switch's devices. Each VM is asked anew, as one that hangs sends no event.</summary>
/// <param name="Command">Null if the switch moves by itself, and so passes over a guest that sleeps.</param>
/// <param name="Places">Those that are left.</param>
internal sealed record Search(Command? Command, Cause Cause, ImmutableArray<string> Places)
{
    /// <summary>Why the earlier places were passed over.</summary>
    public ImmutableArray<string> Reasons { get; init; } = [];

    /// <summary>How far it has got with the first place.</summary>
    public Inquiry Inquiry { get; init; }

    public TimeSpan? Deadline { get; init; }

    public string? Awaited => Inquiry == Inquiry.None ? null : Places[0];

    public Search PassedOver(string reason) => new(Command, Cause, Places[1..]) { Reasons = Reasons.Add(reason) };
}

/// <summary>A move whose devices are still on their way.</summary>
/// <param name="Before">The intent that it has changed.</param>
internal sealed record PendingMove(Move Move, Matching.Intent Before, TimeSpan GivesUpAt)
{
    /// <summary>Set while something is in its way.</summary>
    public TimeSpan? FailsAt { get; init; }

    /// <summary>Set if this is the way back from a move that has failed.</summary>
    public Outcome.Failed? Failure { get; init; }

    /// <summary>For a switch: the search that has found its place, and goes on if it fails.</summary>
    public Search? Search { get; init; }
}
