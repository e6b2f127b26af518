namespace Hotplugger.Usb.Guards;

internal enum UseKind
{
    Disk,
    Program,
    Network,

    /// <summary>Nothing overrides such a use.</summary>
    Vm,
}

/// <summary>Which uses on the host keep a device there. That by a VM always does.</summary>
/// <param name="KeepsWhatIsBusy">Disks and network cards that the host is using stay.</param>
/// <param name="ProgramsCount">A program that has claimed the device, or works with a node of it, keeps it.</param>
/// <param name="HasHadTime">False if its drivers have only just bound, which spares a search for their nodes' users.</param>
internal sealed record HostsRights(bool KeepsWhatIsBusy, bool ProgramsCount, bool HasHadTime)
{
    public static HostsRights All { get; } = new(KeepsWhatIsBusy: true, ProgramsCount: true, HasHadTime: true);

    /// <summary>A use that has only just ended, and still keeps the device with the host.</summary>
    public HostUse? RecentUse { get; init; }

    /// <summary>A disk waits until the host knows whether it is one of its own.</summary>
    public bool MayReadLabels { get; init; }

    /// <summary>For drivers that have bound to it behind its VM's back.</summary>
    public static HostsRights OfDeviceInVm(bool takeBusy) => new(!takeBusy, ProgramsCount: false, HasHadTime: false);
}

/// <summary>How the host depends on a device.</summary>
/// <param name="Commands">Those that end the use, in order, if nothing but a set of disks is in the way.</param>
internal sealed record HostUse(UseKind Kind, string Description, params IReadOnlyList<string> Commands)
{
    public static readonly TimeSpan Wait = TimeSpan.FromSeconds(30);
    public static readonly TimeSpan WaitAfterSleep = TimeSpan.FromSeconds(60);

    /// <summary>A cheap way to ask whether it goes on, if there is one. Any thread may ask.</summary>
    public Func<bool>? GoesOn { get; init; }

    /// <summary>What ends it, if that is not simply that the device is free.</summary>
    public string? Until { get; init; }

    /// <summary>A service restarts, and a link is down for some seconds. A disk is unmounted on purpose.</summary>
    public bool MayComeBack => Kind is UseKind.Program or UseKind.Network;

    public Refusal ToRefusal(UsbDevice device)
    {
        if (Kind == UseKind.Vm)
        {
            return Busy($"{Description}; it follows when {Until ?? "that one lets go"}") with { Use = this };
        }

        string when = MayComeBack ? $"it has been free for {Wait.TotalSeconds} s" : Until ?? "it is free";
        string commands = Commands.Count == 0 ? "" : $", so run '{string.Join("', then '", Commands)}'";
        var refusal = Busy(
            $"the host is using it: {Description}; it follows once {when}{commands}. "
                + $"To take it anyway, add {{id: \"{device.Id}\", take_busy: true}} to the VM's 'quirks'. {HowToKeep(device)}"
        );
        return refusal with { Use = this };
    }

    /// <summary>For the time after the use has ended.</summary>
    public Refusal ToRefusalAfterwards(UsbDevice device) =>
        Busy(
            $"the host was using it just now ({Description}); it follows once it has been free for {Wait.TotalSeconds} s, "
                + $"or {WaitAfterSleep.TotalSeconds} s after a sleep. 'hotplugger attach' does not wait. {HowToKeep(device)}"
        );

    private static string HowToKeep(UsbDevice device) =>
        $"To keep it for the host, add {{id: \"{device.Id}\"}} to the VM's 'exclude'";

    private static Refusal Busy(string reason) => new(RefusalKind.Busy, PlainText.Of(reason));
}
