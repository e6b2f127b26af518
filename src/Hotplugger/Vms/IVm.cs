using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms;

/// <summary>A device that we added to a VM.</summary>
/// <param name="IsLive">False if only the entry is left and QEMU has closed the device.</param>
/// <param name="Remark">Something that the user should know although the device is attached.</param>
internal sealed record GuestDevice(
    DeviceKey Key,
    bool IsLive = true,
    string? Remark = null,
    GuestAddress? Address = null
)
{
    public GuestDevice WithRemark(string more) => this with { Remark = Remark is null ? more : $"{Remark}; {more}" };
}

/// <param name="LookAgain">Set if the next change will come with no event.</param>
internal sealed record VmView(Readiness Readiness, TimeSpan? LookAgain = null)
{
    public static VmView Gone(string why, TimeSpan? lookAgain = null) => new(new Readiness.Gone(why), lookAgain);

    public static VmView Fault(string why, TimeSpan? lookAgain = null) =>
        new(new Readiness.Gone(why, IsByFault: true), lookAgain);

    public static VmView Silent(string why, TimeSpan? lookAgain = null) => new(new Readiness.Silent(why), lookAgain);

    /// <summary>No event tells when it is paused or resumed, so whoever needs to know has to ask.</summary>
    public bool HidesPauses { get; init; }

    /// <summary>When its guest was last known not to have started, counted from the host's boot.</summary>
    public TimeSpan? StartedAfter { get; init; }

    /// <summary>A VM that is gone has some while its QEMU lives on, as after a guest panic.</summary>
    public IReadOnlyList<GuestDevice> Devices { get; init; } = [];
}

internal sealed record BusRoom(GuestBus Bus, int Free);

/// <summary>A USB device that a VM's own definition passes, with no help from us.</summary>
/// <param name="Name">What its manager calls the entry, such as "hostdev for 046d:c52b".</param>
/// <param name="Remedy">How to take it out.</param>
internal sealed record OwnPassthrough(string Name, string Remedy, Func<UsbDevice, bool> Fits);

/// <summary>What a VM's own definition holds that concerns us.</summary>
/// <param name="Warnings">Each is a phrase that follows the VM's name, with the remedy.</param>
internal sealed record VmDefinition(IReadOnlyList<OwnPassthrough> Passthrough, IReadOnlyList<string> Warnings)
{
    public static VmDefinition Empty { get; } = new([], []);
}

/// <summary>How a running VM came to run.</summary>
internal enum VmStart
{
    Unknown,
    Cold,
    ColdButEndsAtReset,

    /// <summary>Its memory is encrypted, and a reset would end it.</summary>
    ColdButConfidential,

    /// <summary>It has a boot order for this one start, which QEMU drops at the first reset.</summary>
    ColdButBootsOnce,

    /// <summary>Its guest has yet to be resumed for the first time.</summary>
    Paused,

    /// <summary>From a saved state, a snapshot or a migration.</summary>
    Restored,
}

/// <summary>How keeping a VM's saved states safe has gone. Each text is a phrase that follows the VM's name.</summary>
/// <param name="IsDone">If not, the rest comes with no event.</param>
internal sealed record Upkeep(bool IsDone = true)
{
    /// <summary>For the status.</summary>
    public IReadOnlyList<string> Remarks { get; init; } = [];

    /// <summary>For the journal, which gets each once for as long as it stays here.</summary>
    public IReadOnlyList<string> Warnings { get; init; } = [];

    /// <summary>With each of these that is not null as a remark and a warning.</summary>
    public static Upkeep Of(bool isDone, params string?[] problems)
    {
        List<string> texts = [.. problems.OfType<string>()];
        return new Upkeep(isDone) { Remarks = texts, Warnings = texts };
    }
}

/// <summary>What a running VM has to offer.</summary>
/// <param name="Faults">What would keep any device out, each with its remedy.</param>
internal sealed record VmSurvey(IReadOnlyList<BusRoom> Buses, IReadOnlyList<string> Faults)
{
    /// <summary>What passing devices may do to the VM, with the remedy.</summary>
    public string? Warning { get; init; }
}

/// <summary>QEMU's whole reply to a user's command, or why there is none.</summary>
internal sealed record QmpOutcome(JsonElement Reply, string? Problem = null);

/// <param name="changed">Called, on any thread, when another look would show something new.</param>
internal delegate IVm VmFactory(VmEndpoint endpoint, Action changed);

/// <summary>What <c>cold_plug</c> needs of a VM.</summary>
internal interface IBootingVm
{
    /// <summary>Its QEMU's, as of the last look, if that is known.</summary>
    int? ProcessId { get; }

    /// <summary>As of the last look.</summary>
    VmStart Start { get; }

    /// <summary>The threads that run its guest. Empty if they cannot be told, or are not needed to tell when it started.</summary>
    Task<List<int>> ListCpuThreadsAsync(CancellationToken stop);

    /// <summary>Pauses the guest, and resets it: see <see cref="FirmwareRestart"/>.</summary>
    Task<Refusal?> RestartPausedAsync(TimeSpan mayRunFor, CancellationToken stop);

    /// <summary>Does nothing unless it is paused as <see cref="RestartPausedAsync"/> leaves it.</summary>
    Task<Refusal?> ResumeAsync(CancellationToken stop);
}

/// <summary>What the control socket needs of a VM.</summary>
internal interface IAskedVm
{
    /// <summary>Makes the next look ask the VM itself, since no event tells of one that hangs.</summary>
    void DoubtReadiness();

    /// <summary>Null if it does not answer.</summary>
    Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop);

    /// <summary>Known also while it is off. Empty if it does not answer.</summary>
    Task<VmDefinition> ReadDefinitionAsync(CancellationToken stop);

    /// <summary>Lends the connection for one QMP command.</summary>
    Task<QmpOutcome> ExecuteAsync(string command, JsonElement? arguments, CancellationToken stop);
}

/// <summary>What its attacher needs of a VM beside those. That makes one call at a time, and none waits without limit.</summary>
internal interface IVm : IBootingVm, IAskedVm, IDisposable
{
    /// <summary>Makes the next look a thorough one, since QEMU tells nobody when it closes a device.</summary>
    void Doubt();

    /// <summary>Connects if need be. Cheap when nothing has changed.</summary>
    Task<VmView> InspectAsync(VmConfig config, CancellationToken stop);

    /// <summary>Keeps the VM's saved states safe from our devices. It follows each look, and is cheap when nothing has changed.</summary>
    Task<Upkeep> TendAsync(CancellationToken stop);

    /// <summary>Says what would keep the device out, without touching it.</summary>
    Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop);

    Task<Refusal?> AttachAsync(UsbDevice device, VmConfig config, PortWishes wishes, CancellationToken stop);

    /// <summary>Tries each, and returns the first refusal.</summary>
    Task<Refusal?> DetachAsync(IReadOnlyList<DeviceKey> devices, CancellationToken stop);

    /// <summary>Wakes a guest that has put itself to sleep.</summary>
    Task<Refusal?> WakeAsync(CancellationToken stop);
}
