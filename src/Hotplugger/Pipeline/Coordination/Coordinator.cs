using System.Runtime.ExceptionServices;
using System.Threading.Channels;
using Hotplugger.Config;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Booting;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.HostWork;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Planning;
using Hotplugger.Pipeline.Recording;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Pipeline.Coordination;

/// <summary>
/// The one task that owns the ledger. It records each message there, and has the planner act on the change.
/// It only decides: whatever can wait is done elsewhere, and comes back as another message.
/// </summary>
internal sealed class Coordinator
{
    /// <summary>Longer than <see cref="Lanes.StuckAfter"/>, so that a stuck call is known as such by then.</summary>
    private static readonly TimeSpan HostWorkLimit = TimeSpan.FromSeconds(3);
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(5);

    // When it is full, senders wait. Meanwhile the scanner merges further events into the looks that are waiting.
    private readonly Channel<Message> _inbox = Channel.CreateBounded<Message>(
        new BoundedChannelOptions(256) { SingleReader = true }
    );
    private readonly Surroundings _world;
    private readonly Inheritance _inheritance;
    private readonly CancellationToken _stopAttachers;
    private readonly Announcer _announcer;
    private readonly Ledger _ledger;
    private readonly Lanes _lanes;
    private readonly HostWorker _worker;
    private readonly RetrySchedule _retries;
    private readonly PortsToRestore _toRestore;
    private readonly PortRecorder _portRecorder;
    private readonly VmRecorder _vmRecorder;
    private readonly Planner _planner;
    private readonly Mover _mover;
    private readonly StepChooser _steps;
    private readonly RequiredDevices _required;
    private readonly List<Task> _attachers = [];

    /// <summary>Their callers are told once the intent has been handed over for storing.</summary>
    private readonly List<(TaskCompletionSource<Outcome> Caller, Outcome Outcome)> _ended = [];
    private Configuration _config;
    private long _busySince;
    private int _rememberedEdition;

    public Coordinator(
        Surroundings world,
        Configuration config,
        Inheritance inheritance,
        CancellationToken stopAttachers
    )
    {
        _world = world;
        _config = config;
        _inheritance = inheritance;
        _stopAttachers = stopAttachers;

        var time = world.Time;
        _announcer = new Announcer(world.Notify);
        _ledger = new Ledger(_announcer, time);
        _lanes = new Lanes(time, PostAsync, () => world.Host.SinceSearch);
        Scanner = new Scanner(world.Tree, _lanes, time);
        _worker = new HostWorker(world.Host, world.Tree, _lanes, time);
        _retries = new RetrySchedule(time);
        _toRestore = new PortsToRestore(inheritance.Previous, config);
        _portRecorder = new PortRecorder(_ledger, _toRestore, Scanner, _worker, _retries, _announcer, time);
        _vmRecorder = new VmRecorder(_ledger, inheritance.GuestPorts, _announcer, time);
        _planner = new Planner(_ledger, _worker, _retries, _announcer, time);
        _mover = new Mover(_ledger, _planner, _announcer);
        _steps = new StepChooser(_ledger, inheritance.GuestPorts, time);
        _required = new RequiredDevices(_ledger, _announcer, time);
        Scanner.AttributeNames = AttributeNamesOf(config);
    }

    public Scanner Scanner { get; }

    /// <summary>How long the message in hand has taken.</summary>
    public TimeSpan BusyFor
    {
        get
        {
            long since = Volatile.Read(ref _busySince);
            return since > 0 ? _world.Time.GetElapsedTime(since) : TimeSpan.Zero;
        }
    }

    /// <summary>
    /// Call it once the kernel's events are being queued, so that the first scan misses nothing. It ends only with
    /// a fault, since it has to release the ports after the other stages have stopped.
    /// </summary>
    /// <param name="settled">Is called whenever no message is waiting.</param>
    public async Task RunAsync(Action<AtRest> settled)
    {
        using var alarm = new Alarm(_world.Time, () => _inbox.Writer.TryWrite(new TimePassed()));
        Start();
        while (true)
        {
            var message = await _inbox.Reader.ReadAsync();
            Volatile.Write(ref _busySince, _world.Time.GetTimestamp());
            Handle(message);
            Reconcile();
            Volatile.Write(ref _busySince, 0);
            if (_inbox.Reader.Count == 0)
            {
                _retries.TakeDue().ForEach(LookAgain);
                TimeSpan?[] moments = [_retries.Next, _ledger.Sleep.EndsAt, _mover.NextDue, _required.NextDue];
                alarm.Set(moments.Min());
                settled(
                    new AtRest(
                        _config,
                        _ledger.Matcher.InForce,
                        SeenSwitch.Of(_mover.Switch, _ledger),
                        _announcer.Summary(_config.Vms.Count)
                    )
                );
            }
        }
    }

    public Task<LedgerView> ViewAsync() => AskAsync(() => LedgerView.Of(_ledger, _mover.Switch, _required.Missing()));

    /// <summary>Has the devices in VMs examined, and the VMs asked that hide their pauses. Returns whose reports will tell.</summary>
    public Task<List<VmRequests>> ExamineAsync() =>
        AskAsync(() =>
        {
            _ledger.SignalAll(DeviceSign.Question);
            List<TrackedVm> asked = [.. _ledger.Vms.Where(vm => vm.HidesPauses)];
            asked.ForEach(vm => vm.AskForReadiness());
            return _ledger.Vms.Where(vm => vm.Entries.Count > 0).Union(asked).Select(vm => vm.Requests).ToList();
        });

    /// <summary>Ends when its devices have moved, or cannot. It goes on if its caller stops waiting.</summary>
    public async Task<Outcome> CarryOutAsync(Command command)
    {
        var outcome = new TaskCompletionSource<Outcome>(TaskCreationOptions.RunContinuationsAsynchronously);
        await PostAsync(new Requested(() => _mover.Begin(command, End)));
        return await outcome.Task;

        void End(Outcome result) => _ended.Add((outcome, result));
    }

    /// <param name="isAsleep">Is asked on the coordinator's task, so that of two calls the later has the newer answer.</param>
    public Task SetAsleepAsync(Func<bool> isAsleep) => TellAsync(() => _ledger.SetAsleep(isAsleep()));

    /// <summary>What has yet to be done before the host sleeps.</summary>
    public Task<(List<SeenDevice> InVms, bool ArePortsHeld)> AskAboutSleepAsync() =>
        AskAsync(() =>
        {
            var inVms = _ledger.Devices.Where(device => _ledger.Sleep.IsOn && HostSleep.MustLeave(device));
            bool arePortsHeld = !_ledger.Reservations.Ports.Any(_ledger.Reservations.IsBeingChanged);
            return (inVms.Select(device => SeenDevice.Of(device, _ledger)).ToList(), arePortsHeld);
        });

    public Task LoadAsync(Configuration config) =>
        TellAsync(() =>
        {
            Load(config);
            Scanner.AttributeNames = AttributeNamesOf(config);
            _ = Scanner.RescanAsync(LookReasons.Attributes);
        });

    /// <summary>Waits until what has been decided is done on the host, leaving out what is stuck in the kernel.</summary>
    public async Task AwaitHostWorkAsync()
    {
        var deadline = _world.Time.Now() + HostWorkLimit;
        while (_world.Time.Now() < deadline && !await AskAsync(IsHostWorkDone))
        {
            await Task.Delay(Glance, _world.Time);
        }
    }

    /// <summary>Releases the reserved ports. Call it after the attachers were told to stop. Returns the devices that it cannot give back.</summary>
    public async Task<List<NamedDevice>> WindDownAsync(Phase phase)
    {
        await TellAsync(() => BeginWindingDown(phase));
        await AwaitHostWorkAsync();

        // One may have a VM to resume.
        var attachers = await AskAsync(() => Task.WhenAll(_attachers));
        await attachers.WaitAsync(HostWorkLimit, _world.Time).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        return await AskAsync(() =>
        {
            var returning = _ledger.Devices.Where(device => device.State.Custody == Custody.Returning);
            return returning
                .Where(device => _ledger.WaitOf(device.Port) is not null)
                .Select(device => device.Named)
                .ToList();
        });
    }

    private void Handle(Message message)
    {
        switch (message)
        {
            case PortRead read:
                bool wasRestoring = !_toRestore.IsDone;
                _portRecorder.Record(read);
                if (wasRestoring && _toRestore.IsDone)
                {
                    RememberForRestart();
                }

                break;
            case VmReported reported:
                AnswerAttacher(reported);
                break;
            case TreeRead read:
                _portRecorder.Record(read);
                break;
            case TakeDone done:
                _portRecorder.Record(done);
                break;
            case UnbindDone done:
                _portRecorder.Record(done);
                break;
            case UseWatched watched:
                _portRecorder.Record(watched);
                break;
            case GiveBackDone done:
                _portRecorder.Record(done);
                break;
            case ReserveDone done:
                _portRecorder.Record(done);
                break;
            case ReleaseDone done:
                _portRecorder.Record(done);
                break;
            case LaneChanged change:
                _portRecorder.Record(change);
                break;
            case Requested request:
                request.Run();
                break;
            case TimePassed:
                _ledger.EndSleepIfDue();
                break;
            case Crashed crash:
                ExceptionDispatchInfo.Throw(crash.Exception);
                break;
        }
    }

    private void Reconcile()
    {
        _mover.Reconcile();
        _required.Update();
        if (_rememberedEdition != _ledger.IntentEdition)
        {
            _rememberedEdition = _ledger.IntentEdition;
            RememberForRestart();
            _inheritance.RememberIntent(new StoredIntent(_ledger.Matcher.InForce, _ledger.Intent));
        }

        _ended.ForEach(ended => ended.Caller.SetResult(ended.Outcome));
        _ended.Clear();
    }

    private void AnswerAttacher(VmReported reported)
    {
        if (_planner.Phase != Phase.Running)
        {
            return;
        }

        _vmRecorder.Record(reported.Vm, reported.Report);
        Reconcile();
        var step = _steps.Next(reported.Vm);
        if (step is Step.Retire && _ledger.Vms.Count == _config.Vms.Count)
        {
            RememberForRestart();
        }

        reported.NextStep.SetResult(step);
    }

    /// <summary>The tree comes first, so that no device in a VM is taken for unplugged, and no event is seen before it.</summary>
    private void Start()
    {
        var first = Scanner.ReadTree();
        var stored = _inheritance.Intent;
        var intent = stored.Intent ?? Intent.FromOverrides(stored.InForce, _config, first.Topology);
        _toRestore.Inherit(first, intent);
        Enlist(_inheritance.Previous.Config);
        Load(_config);
        _ledger.SetIntent(intent);
        _portRecorder.Record(first);
        Reconcile();
    }

    private void Load(Configuration config)
    {
        _config = config;
        Enlist(config);
        _ledger.SetConfig(config);
    }

    private void Enlist(Configuration config)
    {
        foreach (var vm in config.Vms)
        {
            if (_ledger.Enlist(vm) is { } added)
            {
                _attachers.RemoveAll(attacher => attacher.IsCompleted);
                _attachers.Add(RunAttacherAsync(added));
            }
        }
    }

    private async Task RunAttacherAsync(TrackedVm record)
    {
        // Off the coordinator's thread.
        await Task.Yield();
        try
        {
            using var vm = _world.Vms(record.Config.Endpoint, record.Wake.Send);
            using var health = new HealthMonitor(vm, _world.Host, _worker, record.Signs, _world.Time);
            using var coldPlug = new ColdPlug(record, vm, _world.Starts, _world.Time, _world.Notify);
            var attacher = new Attacher(record, vm, health, coldPlug, _worker, Scanner, _world);
            await attacher.RunAsync(report => ExchangeAsync(record, report), _stopAttachers);
        }
        catch (Exception e) when (!_stopAttachers.IsCancellationRequested)
        {
            await PostAsync(new Crashed(e));
        }
    }

    private async Task<Step> ExchangeAsync(TrackedVm vm, Report report)
    {
        var nextStep = new TaskCompletionSource<Step>(TaskCreationOptions.RunContinuationsAsynchronously);
        await PostAsync(new VmReported(vm, report, nextStep));
        return await nextStep.Task.WaitAsync(_stopAttachers);
    }

    private void BeginWindingDown(Phase phase)
    {
        _planner.Phase = phase;

        // No report will come for a device that is on its way, so the host is asked whether a QEMU has it.
        foreach (var device in _ledger.Devices.Where(device => device.State.Custody != Custody.InVm))
        {
            _ledger.Apply(device, new DeviceEvent.LeftVm(IsConfirmed: false));
        }

        _ledger.UnsettleAll();
    }

    private void RememberForRestart()
    {
        var vms = _ledger.Vms.OrderBy(vm => vm.IsRetiring).Select(vm => vm.Config);
        var touched = _ledger.Devices.Where(device =>
            device.State.Custody is not (Custody.New or Custody.Host) || device.Drivers.IsBeingChanged
        );
        var ports = touched.Select(device => device.Port).Union(_toRestore.Ports).Union(_ledger.Reservations.Ports);

        // The next config may give the switch other sockets.
        ports = ports.Union(_ledger.Intent.Switch?.Vm is null ? [] : _ledger.Matcher.SwitchPorts);
        _inheritance.Remember(new RestartState(new Configuration([.. vms]), [.. ports]));
    }

    private void LookAgain(UsbPort port)
    {
        bool needsAttributes = _ledger.DeviceAt(port)?.Ownership.IsProvisional == true;
        _ = Scanner.LookAsync(port, needsAttributes ? LookReasons.Attributes : LookReasons.None);
    }

    private bool IsHostWorkDone() => _lanes.Busy().TrueForAll(_ledger.StuckLanes.Contains) && _inbox.Reader.Count == 0;

    private List<string> AttributeNamesOf(Configuration config) =>
        [.. config.AttributeNames().Union(_toRestore.AttributeNames)];

    private ValueTask PostAsync(Message message) => _inbox.Writer.WriteAsync(message);

    private async Task<T> AskAsync<T>(Func<T> question)
    {
        var answer = new TaskCompletionSource<T>(TaskCreationOptions.RunContinuationsAsynchronously);
        await PostAsync(new Requested(() => answer.SetResult(question())));
        return await answer.Task;
    }

    private Task<bool> TellAsync(Action change) =>
        AskAsync(() =>
        {
            change();
            return true;
        });

    /// <summary>From an attacher, which waits for its next step.</summary>
    private sealed record VmReported(TrackedVm Vm, Report Report, TaskCompletionSource<Step> NextStep) : Message;

    private sealed record Requested(Action Run) : Message;

    private sealed record TimePassed : Message;
}
