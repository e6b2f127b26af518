namespace Hotplugger.Vms;

/// <summary>The coarse word for a VM that the first release made public.</summary>
internal enum VmState
{
    Unknown,
    Off,
    Stalled,
    Running,
}

/// <summary>The public word for a <see cref="Readiness"/>.</summary>
internal enum ReadinessWord
{
    Unknown,
    Ready,
    Paused,
    Asleep,
    NotNow,
    Silent,
    Gone,
}

internal enum PauseCause
{
    /// <summary>By hand, or as it was started.</summary>
    Asked,

    /// <summary>The guest has put itself to sleep.</summary>
    Asleep,

    /// <summary>Its memory was written to a file or another QEMU. It may still go on from there.</summary>
    Saved,
    DiskError,
    Watchdog,
    InternalError,
}

/// <summary>Whether a VM can take and use a device now. The planner, the switch, the status and the doctor all go by this.</summary>
/// <param name="Why">Why it is not ready, as a phrase that follows its name.</param>
internal abstract record Readiness(string? Why)
{
    public static Readiness Panicked { get; } =
        new Gone("has crashed: its guest has panicked; start it again", IsByFault: true);

    /// <summary>It has a guest, and says which devices that has.</summary>
    public bool Answers => this is Ready or Paused or NotNow;

    /// <summary>It has a guest, which keeps its sockets.</summary>
    public bool IsUp => Answers || this is Silent;

    /// <summary>Someone has to act, as opposed to a VM that is just switched off.</summary>
    public bool IsFault =>
        this
            is Silent
                or Gone { IsByFault: true }
                or Paused { Cause: PauseCause.DiskError or PauseCause.Watchdog or PauseCause.InternalError };

    public VmState State =>
        this switch
        {
            Unknown => VmState.Unknown,
            Gone => VmState.Off,
            Silent => VmState.Stalled,
            _ => VmState.Running,
        };

    public ReadinessWord Word =>
        this switch
        {
            Ready => ReadinessWord.Ready,
            Paused { Cause: PauseCause.Asleep } => ReadinessWord.Asleep,
            Paused => ReadinessWord.Paused,
            NotNow => ReadinessWord.NotNow,
            Silent => ReadinessWord.Silent,
            Gone => ReadinessWord.Gone,
            _ => ReadinessWord.Unknown,
        };

    private static string Describe(PauseCause cause) =>
        cause switch
        {
            PauseCause.Asleep => "is asleep",
            PauseCause.DiskError => "is paused on a disk error, as when the host's disk is full",
            PauseCause.Saved => "is paused, after a save or a migration",
            PauseCause.Watchdog => "has hung, and was stopped by its watchdog; reset or resume it",
            PauseCause.InternalError => "was stopped by QEMU, as after an internal error; see QEMU's log, and reset it",
            _ => "is paused",
        };

    public sealed record Unknown() : Readiness("has not been looked at yet");

    public sealed record Ready() : Readiness(Why: null);

    /// <summary>It takes devices, but nothing in it reads them.</summary>
    public sealed record Paused(PauseCause Cause) : Readiness(Describe(Cause));

    /// <summary>It keeps what it has and takes nothing new, as while it is saved or migrated.</summary>
    public sealed record NotNow(string Why) : Readiness(Why);

    /// <summary>Its QEMU lives and does not answer, so what it holds cannot be known.</summary>
    public sealed record Silent(string Why) : Readiness(Why);

    /// <summary>It has no guest that a device could be given to.</summary>
    public sealed record Gone(string Why, bool IsByFault = false) : Readiness(Why);
}
