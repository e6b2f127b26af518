using System.Runtime.ExceptionServices;
using System.Threading.Channels;
using Hotplugger.Config;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.HostWork;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Pipeline.Coordination;

/// <summary>
/// The one task that holds the state. It hands each message to <see cref="Core"/>, and sets the effects going.
/// Whatever can wait is done elsewhere, and comes back as another message.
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
    private readonly Dictionary<Command, TaskCompletionSource<Outcome>> _callers = new(
        ReferenceEqualityComparer.Instance
    );

    /// <summary>Commands and reloads, which wait in their order until it is known which disks they would take from VMs.</summary>
    private readonly Queue<Requested> _changes = [];
    private readonly Surroundings _world;
    private readonly Configuration _firstConfig;
    private readonly Inheritance _inheritance;
    private readonly Lanes _lanes;
    private readonly HostWorker _worker;
    private readonly Attachers _attachers;
    private readonly PortsToRestore _toRestore;
    private readonly RequiredDevices _required;
    private List<Notice> _portWarnings = [];
    private CoreState _state = CoreState.Empty;
    private long _busySince;

    public Coordinator(
        Surroundings world,
        Configuration config,
        Inheritance inheritance,
        CancellationToken stopAttachers
    )
    {
        _world = world;
        _firstConfig = config;
        _inheritance = inheritance;
        _lanes = new Lanes(world.Time, PostAsync, () => world.Host.SinceSearch);
        Scanner = new Scanner(world.Tree, _lanes, world.Time);
        _worker = new HostWorker(world.Host, world.Tree, _lanes, world.Time);
        _attachers = new Attachers(world, _worker, Scanner, inheritance.GuestPorts, PostAsync, stopAttachers);
        _toRestore = new PortsToRestore(inheritance.Previous, config);
        _required = new RequiredDevices(world.Notify, world.Time);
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

    private Ledger Ledger => _state.Ledger;

    private TimeSpan Now => _world.Time.Now();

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
            while (_changes.Count > 0 && !Ledger.HasDiskInDoubt())
            {
                _changes.Dequeue().Run();
            }

            Volatile.Write(ref _busySince, 0);
            if (_inbox.Reader.Count == 0)
            {
                _required.Update(Ledger);
                alarm.Set(Clock.Earlier(_state.LookAgainAt, _required.NextDue));
                settled(AtRest.Of(_state, Now));
            }
        }
    }

    public Task<LedgerView> ViewAsync() =>
        AskAsync(() => LedgerView.Of(_state, vm => _attachers[vm.Endpoint].Requests, _required.Missing(), Now));

    /// <summary>Has the devices in VMs examined. Their VMs' next reports will tell.</summary>
    public Task ExamineAsync() => TellAsync(() => _attachers.Signal(Ledger.Ports, DeviceSign.Question));

    /// <summary>Ends when its devices have moved, or cannot. It goes on if its caller stops waiting.</summary>
    public async Task<Outcome> CarryOutAsync(Command command)
    {
        var outcome = new TaskCompletionSource<Outcome>(TaskCreationOptions.RunContinuationsAsynchronously);
        string? problem = await AfterLullAsync(
            () => MovePlans.DisksAtStake(command, Ledger),
            command.IsForced,
            quiet =>
            {
                _callers.Add(command, outcome);
                Apply(new Asked(command, quiet));
            }
        );
        return problem is null ? await outcome.Task : new Outcome.Failed(problem, FailureKind.DiskBusy);
    }

    /// <summary>A disk that has to leave its VM does so when its transfers pause, however long that takes.</summary>
    public Task LoadAsync(Configuration config) => TellAsync(() => Load(config, []));

    /// <summary>Returns why nothing was loaded, if such a disk stays busy.</summary>
    /// <param name="announce">Is called just before the load.</param>
    public Task<string?> LoadAfterLullAsync(Configuration config, bool isForced, Action announce)
    {
        return AfterLullAsync(DisksAtStake, isForced, quiet =>
        {
            announce();
            Load(config, quiet);
        });

        List<UsbDevice> DisksAtStake()
        {
            var now = Ledger.Scene.Matcher;
            return [.. MovePlans.DisksLost(new Matcher(config, now.Topology, now.Intent.Within(config)), Ledger)];
        }
    }

    /// <param name="isAsleep">Is asked on the coordinator's task, so that of two calls the later has the newer answer.</param>
    public Task SetAsleepAsync(Func<bool> isAsleep) => TellAsync(() => Apply(new SleepSeen(isAsleep())));

    /// <summary>For work on a hub that must not overlap with holding or releasing its ports.</summary>
    public Task RunInLaneAsync(UsbPort hub, Action work) => _lanes.RunAsync(hub, () =>
        {
            work();
            return new TimePassed();
        });

    /// <summary>What has yet to be done before the host sleeps.</summary>
    public Task<(List<SeenDevice> InVms, bool ArePortsHeld)> AskAboutSleepAsync() =>
        AskAsync(() =>
        {
            var inVms = Ledger.Ports.Where(port =>
                Ledger.Scene.IsAsleep && port is { Guest: not null, Device.Usb.IsDisk: false }
            );
            return (SeenDevice.On(inVms, Ledger.Scene, Now), !Ledger.Ports.Any(port => port.Runs<Job.SetHold>()));
        });

    /// <summary>Waits until what has been decided is done on the host, leaving out what is stuck in the kernel.</summary>
    public async Task AwaitHostWorkAsync()
    {
        var deadline = Now + HostWorkLimit;
        while (Now < deadline && !await AskAsync(IsHostWorkDone))
        {
            await Task.Delay(Glance, _world.Time);
        }
    }

    /// <summary>Releases the held ports. Call it after the attachers were told to stop. Returns the devices that it cannot give back.</summary>
    public async Task<List<NamedDevice>> WindDownAsync(Phase phase)
    {
        await PostAsync(new WindingDown(phase));
        await AwaitHostWorkAsync();

        // One may have a VM to resume.
        var attachers = await AskAsync(_attachers.WhenEnded);
        await attachers.WaitAsync(HostWorkLimit, _world.Time).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        return await AskAsync(() =>
        {
            var owed = Ledger.Ports.Where(port =>
                port.Guest is null && (port.Device?.IsOwed == true || port.Runs<Job.GiveBack>())
            );
            var stuck = owed.Where(port =>
                phase == Phase.Stopping && DeviceStatus.KernelWaitOf(port, Ledger.Scene) is not null
            );
            return SeenDevice.On(stuck, Ledger.Scene, Now).ConvertAll(device => device.Named);
        });
    }

    private void Start()
    {
        var first = Scanner.ReadTree();
        var stored = _inheritance.Intent;
        var intent = stored.HasSwitchByHand
            ? Intent.FromOverrides(stored.Intent.ByHand, _firstConfig, first.Topology)
            : stored.Intent;
        _toRestore.Inherit(first, intent);
        Apply(new Started(_inheritance.Previous.Config, _firstConfig, intent, first));
    }

    private void Load(Configuration config, IReadOnlyList<DeviceKey> quietDisks)
    {
        Scanner.AttributeNames = AttributeNamesOf(config);
        Apply(new Loaded(config, quietDisks));
        _ = Scanner.RescanAsync(LookReasons.Attributes);
    }

    /// <summary>Both functions run on the coordinator's task. With no disk at stake they run in one go, so that commands keep their order.</summary>
    private async Task<string?> AfterLullAsync(
        Func<List<UsbDevice>> atStake,
        bool isForced,
        Action<List<DeviceKey>> act
    )
    {
        var awaited = await AskAsync(ActUnlessAtStake, isChange: true);
        if (awaited.Count == 0)
        {
            return null;
        }

        if (await Lull.AwaitAsync(awaited, _world.Host, _world.Time) is { } busy)
        {
            return await AskAsync(() => Lull.Complaint(busy, Ledger));
        }

        await TellAsync(() => act(awaited.ConvertAll(disk => disk.Key)));
        return null;

        List<UsbDevice> ActUnlessAtStake()
        {
            var disks = atStake();
            if (disks.Count > 0 && !isForced)
            {
                return disks;
            }

            act(disks.ConvertAll(disk => disk.Key));
            return [];
        }
    }

    private void Handle(Message message)
    {
        switch (message)
        {
            case Requested { IsChange: true } change:
                _changes.Enqueue(change);
                break;
            case Requested request:
                request.Run();
                break;
            case Crashed crash:
                ExceptionDispatchInfo.Throw(crash.Exception);
                break;
            case Exchange exchange:
                if (Apply(exchange.Report).OfType<Step>().FirstOrDefault() is { } step)
                {
                    exchange.NextStep.SetResult(step);
                }

                break;
            case PortRead read:
                HandleReading(read);
                break;
            case TreeRead:
                Apply(message);
                _attachers.Signal(Ledger.Ports, DeviceSign.Doubt);
                break;
            default:
                Apply(message);
                break;
        }
    }

    private void HandleReading(PortRead read)
    {
        bool wasRestoring = !_toRestore.IsDone;
        Apply(_toRestore.Complete(read));
        if (wasRestoring && _toRestore.IsDone)
        {
            _inheritance.Remember(RestartState.Of(Ledger, []));
        }

        if (read.Reasons.HasFlag(LookReasons.Uevent) && Ledger.At(read.Port) is { } port)
        {
            _attachers.Signal([port], DeviceSign.DriverChanged);
        }
    }

    private List<Effect> Apply(Message message)
    {
        var before = Ledger.Scene;
        (_state, var effects) = Core.After(_state, message, Now);
        var scene = Ledger.Scene;

        // First, so that nothing is done and nobody is told of what the next daemon would not know.
        bool hasNewIntent = !ReferenceEquals(scene.Matcher.Intent, before.Matcher.Intent);
        if (hasNewIntent || scene.Vms.Count != before.Vms.Count)
        {
            _inheritance.Remember(RestartState.Of(Ledger, _toRestore.Ports));
            _inheritance.RememberIntent(scene.Matcher.Intent);
            _attachers.Follow(scene);
        }

        if (message is Loaded || scene.Topology != before.Topology)
        {
            var warnings = PortWarnings.AsNotices(scene.Config, scene.Topology);
            warnings.Except(_portWarnings).ToList().ForEach(_world.Notify);
            _portWarnings = warnings;
        }

        effects.ForEach(Run);
        return effects;
    }

    private void Run(Effect effect)
    {
        switch (effect)
        {
            case Effect.Tell tell:
                _world.Notify(tell.Notice);
                break;
            case Effect.Wake wake:
                _attachers[wake.Vm].Wake.Send();
                break;
            case Effect.Placed placed:
                _inheritance.GuestPorts.Remember(Ledger.Scene.Topology.NamesOf(placed.Port), placed.Vm, placed.Address);
                break;
            case Job.Look look:
                _ = Scanner.LookAsync(look.Port, look.IsForAttributes ? LookReasons.Attributes : LookReasons.None);
                break;
            case Job job:
                _worker.Start(job);
                break;
            case Answer answer when _callers.Remove(answer.Command, out var caller):
                caller.SetResult(answer.Outcome);
                break;
        }
    }

    private bool IsHostWorkDone() =>
        _lanes.Busy().TrueForAll(Ledger.Scene.StuckLanes.Contains) && _inbox.Reader.Count == 0;

    private List<string> AttributeNamesOf(Configuration config) =>
        [.. config.AttributeNames().Union(_toRestore.AttributeNames)];

    private ValueTask PostAsync(Message message) => _inbox.Writer.WriteAsync(message);

    private async Task<T> AskAsync<T>(Func<T> question, bool isChange = false)
    {
        var answer = new TaskCompletionSource<T>(TaskCreationOptions.RunContinuationsAsynchronously);
        await PostAsync(new Requested(() => answer.SetResult(question()), isChange));
        return await answer.Task;
    }

    private Task<bool> TellAsync(Action change) =>
        AskAsync(() =>
        {
            change();
            return true;
        });

    private sealed record Requested(Action Run, bool IsChange) : Message;
}
