using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>What is the same for each VM that is reached through QMP, however its connection is made.</summary>
internal abstract class QmpBackEnd : IVm
{
    private volatile bool _isStale = true;
    private bool _isReadinessInDoubt;

    public abstract int? ProcessId { get; }

    public VmStart Start => QemuCommandLine.Of(ProcessId)?.ToStart(Known?.HasNeverRun == true) ?? VmStart.Unknown;

    /// <summary>The one that has answered last.</summary>
    protected abstract Qemu? Known { get; }

    public void Doubt() => _isStale = true;

    public void DoubtReadiness() => _isReadinessInDoubt = true;

    public abstract Task<VmView> InspectAsync(VmConfig config, CancellationToken stop);

    public abstract Task<Upkeep> TendAsync(CancellationToken stop);

    public abstract Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop);

    public abstract Task<Refusal?> AttachAsync(
        UsbDevice device,
        VmConfig config,
        PortWishes wishes,
        CancellationToken stop
    );

    public abstract Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop);

    public abstract Task<VmDefinition> ReadDefinitionAsync(CancellationToken stop);

    public abstract void Dispose();

    public Task<Refusal?> DetachAsync(IReadOnlyList<DeviceKey> devices, CancellationToken stop) =>
        Refusal.FirstOfAsync(devices, device => DetachOneAsync(device, stop));

    public Task<Refusal?> WakeAsync(CancellationToken stop) => ChangeStatusAsync(qemu => qemu.WakeAsync(stop), stop);

    public async Task<List<int>> ListCpuThreadsAsync(CancellationToken stop) =>
        await RunAsync(null, qemu => qemu.ListCpuThreadsAsync(stop), stop) ?? [];

    public Task<Refusal?> RestartPausedAsync(TimeSpan mayRunFor, CancellationToken stop) =>
        ChangeStatusAsync(qemu => qemu.RestartPausedAsync(mayRunFor, stop), stop);

    public Task<Refusal?> ResumeAsync(CancellationToken stop) =>
        ChangeStatusAsync(qemu => qemu.ResumeAsync(stop), stop);

    public async Task<QmpOutcome> ExecuteAsync(string command, JsonElement? arguments, CancellationToken stop)
    {
        Doubt();
        var outcome = await RunAsync<QmpOutcome>(
            null,
            async qemu => await qemu.ExecuteAsync(command, arguments, stop),
            stop
        );
        return outcome ?? Qemu.Unanswered;
    }

    protected abstract Task<Refusal?> DetachOneAsync(DeviceKey device, CancellationToken stop);

    /// <summary>Work that gets no answer makes the next look a thorough one.</summary>
    protected abstract Task<T?> RunAsync<T>(T? unanswered, Func<Qemu, Task<T?>> work, CancellationToken stop)
        where T : class;

    /// <summary>Whether this look is to be a thorough one. It ends all doubt so far.</summary>
    /// <param name="hasOtherStatus">Asks the VM, which takes one command where a thorough look takes dozens.</param>
    protected async Task<bool> TakeDoubtAsync(Func<Task<bool>> hasOtherStatus)
    {
        bool mustAsk = _isReadinessInDoubt && !_isStale;
        _isReadinessInDoubt = false;
        bool isStale = (mustAsk && await hasOtherStatus()) || _isStale;
        if (isStale)
        {
            _isStale = false;
        }

        return isStale;
    }

    /// <summary>Not every connection has an event for the change.</summary>
    private Task<Refusal?> ChangeStatusAsync(Func<Qemu, Task<Refusal?>> change, CancellationToken stop)
    {
        DoubtReadiness();
        return RunAsync(Qemu.NoAnswer, change, stop);
    }
}
