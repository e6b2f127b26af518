namespace Hotplugger.Vms.Libvirt;

/// <summary>A domain's state and the reason for it, in libvirt's numbers.</summary>
internal sealed record DomainState(int State, int Reason)
{
    private const int Running = 1;
    private const int Paused = 3;
    private const int ShutOff = 5;
    private const int Crashed = 6;
    private const int Asleep = 7;

    // The reasons for running.
    private const int Booted = 1;
    private const int Migrated = 2;
    private const int Restored = 3;
    private const int FromSnapshot = 4;
    private const int ArrivingByPostCopy = 10;
    private const int ArrivalFailed = 11;

    // The reasons for a pause.
    private const int ByQemu = 0;
    private const int ByRequest = 1;
    private const int ForMigration = 2;
    private const int ForSaving = 3;
    private const int ForDump = 4;
    private const int OnDiskError = 5;
    private const int ByWatchdog = 6;
    private const int AfterRevert = 7;
    private const int ForSnapshot = 9;
    private const int AfterCrash = 10;
    private const int StartingUp = 11;
    private const int LeavingByPostCopy = 12;
    private const int LeavingFailed = 13;

    public bool IsOff => State == ShutOff || IsStarting;

    /// <summary>libvirt is setting its QEMU up, and has yet to let the guest run.</summary>
    public bool IsStarting => State == Paused && Reason == StartingUp;

    public bool IsRunning => State == Running;

    public bool IsPausedByRequest => State == Paused && Reason == ByRequest;

    public bool IsPausedOnDiskError => State == Paused && Reason == OnDiskError;

    public Readiness Readiness =>
        (State, Reason) switch
        {
            _ when IsOff => new Readiness.Gone("is not running"),
            (Crashed, _) or (Paused, AfterCrash) => Readiness.Panicked,
            (Asleep, _) => new Readiness.Paused(PauseCause.Asleep),
            (Paused, ForSnapshot) => new Readiness.NotNow(
                "is paused for a snapshot; new devices follow when that ends"
            ),
            (Paused, ForDump) => new Readiness.NotNow("is paused for a dump; new devices follow when that ends"),
            (Paused, LeavingByPostCopy or LeavingFailed) or (Running, ArrivingByPostCopy or ArrivalFailed) =>
                new Readiness.NotNow("is in a post-copy migration; new devices follow when that ends"),
            (Paused, ByWatchdog) => new Readiness.Paused(PauseCause.Watchdog),

            // libvirt has no reason of its own for an internal error.
            (Paused, ByQemu) => new Readiness.Paused(PauseCause.InternalError),
            (Paused, OnDiskError) => new Readiness.Paused(PauseCause.DiskError),
            (Paused, _) => new Readiness.Paused(PauseCause.Asked),
            _ => new Readiness.Ready(),
        };

    /// <summary>Once it has been paused and resumed, libvirt no longer tells.</summary>
    public VmStart Start =>
        (State, Reason) switch
        {
            (Running, Booted) => VmStart.Cold,
            (Running, Migrated or Restored or FromSnapshot) => VmStart.Restored,
            (Paused, ForMigration or AfterRevert) => VmStart.Restored,
            (Paused, _) => VmStart.Paused,
            _ => VmStart.Unknown,
        };

    /// <summary>A domain that was restored paused gives a migration as its reason too, until it is resumed.</summary>
    public bool MayBeMoving => State == Paused && Reason is ForMigration or ForSaving;
}
