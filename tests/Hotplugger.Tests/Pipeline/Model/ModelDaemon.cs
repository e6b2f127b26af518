using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Booting;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>The real pipeline, joined to a modelled host.</summary>
internal sealed class ModelDaemon
{
    private readonly ModelHost _host;
    private readonly ModelAccess _access;
    private readonly Coordinator _coordinator;
    private readonly List<Task> _tasks = [];

    public ModelDaemon(ModelHost host, TimeProvider time, Configuration config, RestartState? previous = null)
    {
        _host = host;
        _access = new ModelAccess(host);
        Remembered = previous ?? RestartState.None;
        var world = new Surroundings(_access, _access, Connect, new HeldStarts("/nonexistent"), time, Notices.Add);
        var inheritance = new Inheritance(Overrides.None, Remembered, Remember, new GuestPortMemory(new([]), _ => { }));
        _coordinator = new Coordinator(world, config, inheritance, default);
        Debouncer = new Debouncer(time, _coordinator.Scanner.OnEvents);
        SetAsleep(host.IsSleepAnnounced);
        _tasks.Add(_coordinator.RunAsync((_, _) => { }));
        _tasks.Add(Debouncer.RunAsync(default));
    }

    public Debouncer Debouncer { get; }

    public List<Notice> Notices { get; } = [];

    /// <summary>What it has left for the next daemon.</summary>
    public RestartState Remembered { get; private set; }

    public IEnumerable<string> Crashes => _tasks.Where(task => task.IsFaulted).Select(task => $"{task.Exception}");

    public void Reload(Configuration config) => _tasks.Add(_coordinator.LoadAsync(config));

    public void SetAsleep(bool isAsleep) =>
        _tasks.Add(
            _coordinator.AskAsync(ledger =>
            {
                ledger.SetAsleep(isAsleep);
                return isAsleep;
            })
        );

    public void Kill()
    {
        _access.IsDead = true;
        _host.Reserved.Clear();
    }

    private IVm Connect(VmEndpoint endpoint, Action changed) =>
        _host.Vms.Single(vm => vm.Name == Path.GetFileName(endpoint.Socket)).Connect(_access, changed);

    private void Remember(RestartState state)
    {
        if (!_access.IsDead)
        {
            Remembered = state;
        }
    }
}
