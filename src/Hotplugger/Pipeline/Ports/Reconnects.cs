using System.Collections.Immutable;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Ports;

/// <summary>How often the device on one port has left and come back, and whether we made it do so.</summary>
internal sealed record Reconnects
{
    public static readonly TimeSpan Lately = TimeSpan.FromMinutes(10);

    /// <summary>A pad can take a second or two to miss its driver.</summary>
    private static readonly TimeSpan LongestReaction = TimeSpan.FromSeconds(2);

    private static readonly TimeSpan LongestAbsence = TimeSpan.FromSeconds(10);

    /// <summary>Once it is so, it stays so until another device comes.</summary>
    public bool LeavesWithItsDriver => OddDevices.LeavesWithItsDriver(ReturnsThatWeCaused);

    private string Identity { get; init; } = "";

    /// <summary>Until when each return counts.</summary>
    private ImmutableArray<TimeSpan> Returns { get; init; } = [];

    /// <summary>If it leaves by then, that is for its drivers.</summary>
    private TimeSpan ReactionUntil { get; init; }

    private bool HasLeftForItsDrivers { get; init; }

    /// <summary>If it is back by then, that is a return.</summary>
    private TimeSpan AbsentUntil { get; init; }

    private int ReturnsThatWeCaused { get; init; }

    public int CountLately(TimeSpan now) => Returns.Count(until => now < until);

    public Reconnects DriversRemoved(TimeSpan now) => this with { ReactionUntil = now + LongestReaction };

    public Reconnects Left(TimeSpan now) =>
        this with
        {
            AbsentUntil = now + LongestAbsence,
            HasLeftForItsDrivers = now < ReactionUntil,
            ReactionUntil = TimeSpan.Zero,
        };

    /// <summary>It left with its hub, as behind a KVM switch, or in a sleep, so its return is no reconnect.</summary>
    public Reconnects WithoutLeaving() => this with { AbsentUntil = TimeSpan.Zero };

    public Reconnects Arrived(UsbDevice device, TimeSpan now)
    {
        string identity = $"{device.Identity} {device.Serial}";
        if (identity != Identity)
        {
            return new Reconnects { Identity = identity };
        }

        if (now >= AbsentUntil)
        {
            return this;
        }

        var next = WithoutLeaving() with { Returns = Returns.RemoveAll(until => until <= now).Add(now + Lately) };
        if (LeavesWithItsDriver)
        {
            return next;
        }

        // Returns that turn out to be our doing say nothing about its cable.
        next = next with { ReturnsThatWeCaused = HasLeftForItsDrivers ? ReturnsThatWeCaused + 1 : 0 };
        return next.LeavesWithItsDriver ? next with { Returns = [] } : next;
    }
}
