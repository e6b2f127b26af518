using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Vms;

namespace Hotplugger.Tests;

/// <summary>Looks at a VM as an attacher does: again only when the VM signals, or asked for another look.</summary>
internal sealed class WatchedVm<TVm> : IDisposable
    where TVm : IVm
{
    private readonly WakeSignal _wake = new();

    public WatchedVm(Func<Action, TVm> create) => Vm = create(_wake.Send);

    public TVm Vm { get; }

    public VmConfig Config { get; init; } = new("test", new VmEndpoint(null));

    public async Task<VmView> UntilAsync(VmState state, string reason = "")
    {
        using var limit = new CancellationTokenSource(TimeSpan.FromSeconds(60));
        using var alarm = new Alarm(TimeProvider.System, _wake.Send);
        while (true)
        {
            var view = await Vm.InspectAsync(Config, limit.Token);
            if (view.Readiness.State == state && (view.Readiness.Why ?? "").Contains(reason))
            {
                return view;
            }

            alarm.Set(TimeProvider.System.Now() + view.LookAgain);
            try
            {
                await _wake.WaitAsync(limit.Token);
            }
            catch (OperationCanceledException)
            {
                Assert.Fail($"Expected {state} '{reason}', but it stays {view}.");
            }
        }
    }

    public void Dispose() => Vm.Dispose();
}
