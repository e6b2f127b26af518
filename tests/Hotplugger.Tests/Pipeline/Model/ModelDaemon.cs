using Hotplugger.Config;
using Hotplugger.Control.Checks;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>What the status says of the overrides and the switch.</summary>
internal sealed record ModelStatus(Overrides Overrides, string? Place);

/// <summary>The real pipeline, joined to a modelled host.</summary>
internal sealed class ModelDaemon
{
    private readonly ModelHost _host;
    private readonly ModelAccess _access;
    private readonly Coordinator _coordinator;
    private readonly List<Task> _tasks = [];
    private RestartState _restartState;
    private StoredIntent _intent;

    /// <param name="previous">The daemon whose files it finds.</param>
    public ModelDaemon(ModelHost host, TimeProvider time, Configuration config, ModelDaemon? previous = null)
    {
        _host = host;
        host.Time = time;
        _access = new ModelAccess(host);
        _restartState = previous?._restartState ?? RestartState.None;
        _intent = previous?._intent ?? StoredIntent.None;
        var world = new Surroundings(_access, _access, Connect, host.Starts, time, Notices.Add);
        var guestPorts = new GuestPortMemory(new([]), _ => { });
        var inheritance = new Inheritance(_intent, Remember, _restartState, Remember, guestPorts);
        _coordinator = new Coordinator(world, config, inheritance, default);
        Debouncer = new Debouncer(time, _coordinator.Scanner.OnEvents);
        SetAsleep(host.IsSleepAnnounced);
        _tasks.Add(_coordinator.RunAsync(_ => { }));
        _tasks.Add(Debouncer.RunAsync(default));
    }

    public Debouncer Debouncer { get; }

    public List<Notice> Notices { get; } = [];

    public IEnumerable<string> Crashes => _tasks.Where(task => task.IsFaulted).Select(task => $"{task.Exception}");

    public void Reload(Configuration config) => _tasks.Add(_coordinator.LoadAsync(config));

    public Task<string?> ReloadByVerbAsync(Configuration config) =>
        _coordinator.LoadAfterLullAsync(config, isForced: false, () => { });

    public void SetAsleep(bool isAsleep) => _tasks.Add(_coordinator.SetAsleepAsync(() => isAsleep));

    public Task<Outcome> RunAsync(Command verb) => _coordinator.CarryOutAsync(verb);

    public async Task<ModelStatus> AskAsync()
    {
        var view = await _coordinator.ViewAsync();
        return new ModelStatus(view.Matcher.InForce, view.Switch?.Place);
    }

    public async Task<List<string>> FaultsAsync() =>
        [.. Faults.OfVms(await _coordinator.ViewAsync(), []).Select(fault => fault.Message)];

    public void Kill()
    {
        _access.IsDead = true;
        _host.Reserved.Clear();
    }

    private IVm Connect(VmEndpoint endpoint, Action changed) =>
        _host.Vms.Single(vm => vm.Name == Path.GetFileName(endpoint.Socket)).Connect(_access, changed);

    private void Remember(RestartState state) => _restartState = _access.IsDead ? _restartState : state;

    private void Remember(Intent intent) => _intent = _access.IsDead ? _intent : new StoredIntent(intent);
}
