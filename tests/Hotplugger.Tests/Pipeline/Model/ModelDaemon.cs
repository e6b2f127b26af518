using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>The real pipeline, joined to a modelled host.</summary>
internal sealed class ModelDaemon
{
    private readonly ModelHost _host;
    private readonly ModelAccess _access;
    private readonly Matcher _matcher;
    private readonly List<Task> _tasks = [];

    public ModelDaemon(ModelHost host, TimeProvider time, Configuration config, Traces? previous = null)
    {
        _host = host;
        _access = new ModelAccess(host);
        Remembered = previous ?? Traces.None;
        _matcher = new Matcher(_access, _access, Connect, time, Notices.Add, default);
        Debouncer = new Debouncer(time, _matcher.LookAsync);
        _tasks.Add(_matcher.TellAsync(table => table.Start(config, Overrides.None, Remembered, Remember)));
        _tasks.Add(_matcher.RunAsync(_ => { }));
        _tasks.Add(Debouncer.RunAsync(default));
    }

    public Debouncer Debouncer { get; }

    public List<Notice> Notices { get; } = [];

    /// <summary>What it has left for the next daemon.</summary>
    public Traces Remembered { get; private set; }

    public IEnumerable<string> Crashes => _tasks.Where(task => task.IsFaulted).Select(task => $"{task.Exception}");

    public void Reload(Configuration config) => _tasks.Add(_matcher.TellAsync(table => table.Load(config)));

    public void Kill()
    {
        _access.IsDead = true;
        _host.Reserved.Clear();
    }

    private IVm Connect(VmEndpoint endpoint, Action changed) =>
        _host.Vms.Single(vm => vm.Name == Path.GetFileName(endpoint.Socket)).Connect(_access, changed);

    private void Remember(Traces traces)
    {
        if (!_access.IsDead)
        {
            Remembered = traces;
        }
    }
}
