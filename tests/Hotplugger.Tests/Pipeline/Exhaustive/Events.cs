using Hotplugger.Config;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Exhaustive;

/// <summary>One kind of outside event. It gives the turns that are possible now.</summary>
internal delegate IEnumerable<Turn> Kind(World world);

/// <summary>What people, VMs and bad luck do to the world.</summary>
internal static class Events
{
    /// <summary>One who gives a command while the switch is at the host, or on its way.</summary>
    public const string UserAtHost = "a user at the host";

    private static readonly UsbPort KeyboardPort = Make.Port("1-1");
    private static readonly UsbPort DiskPort = Make.Port("1-2");

    /// <summary>Both VMs run, and the daemon has given both devices to the first.</summary>
    public static World First()
    {
        var world = new World([new Socket(KeyboardPort), new Socket(DiskPort)], [new Qemu("a"), new Qemu("b")]);
        world = Start(world.Sockets.Aggregate(world, Plug), Intent.None);
        while (Workings.Of(world).FirstOrDefault() is { } turn)
        {
            world = turn.Take();
        }

        return world with
        {
            Now = world.Now + TimeSpan.FromHours(1),
        };
    }

    public static Kind PlugKeyboard => world => [PlugOrPull(world, world.At(KeyboardPort))];

    public static Kind PlugDisk => world => [PlugOrPull(world, world.Disk)];

    public static Kind Mount =>
        world =>
            world.Disk.HasDrivers && world.HolderOf(world.Disk) is null && !IsBeingHandedOver(world)
                ?
                [
                    new($"the host {(world.Disk.IsMounted ? "unmounts" : "mounts")} the disk", () =>
                        world.With(world.Disk with { IsMounted = !world.Disk.IsMounted })
                    ),
                ]
                : [];

    public static Kind Sleep =>
        world =>
            [
                new(world.Core.Ledger.Scene.IsAsleep ? "the host wakes" : "a sleep is announced", () =>
                    Workings.Tell(world, new SleepSeen(!world.Core.Ledger.Scene.IsAsleep))
                ),
            ];

    public static Kind Restart =>
        world =>
            [
                new("the daemon is killed, and starts again", () =>
                    Start(world with { HasRestarted = true }, world.Core.Ledger.Scene.Matcher.Intent)
                ),
            ];

    public static Kind Fail => Workings.Failures;

    /// <summary>With nothing under way, time passes by itself.</summary>
    public static Kind Late =>
        world =>
            Workings.Of(world).Any() && Workings.Alarm(world) is { } alarm
                ? [alarm with { Words = $"all that is under way is late: {alarm.Words}" }]
                : [];

    public static Kind Switch => Verb("switch", () => new Command.Switch(Place: null));

    public static Kind Chord => Verb("the chord", () => new Command.Chord());

    public static Kind SwitchHome => Verb("switch host", () => new Command.Switch(SwitchConfig.Host));

    public static Kind AttachBoth =>
        Verb("attach 1-1 1-2 b", () => new Command.Attach([KeyboardPort, DiskPort], "b"), namesDisk: true);

    public static Kind DetachKeyboard => Verb("detach 1-1", () => new Command.Detach([KeyboardPort]));

    public static Kind DetachVm => Verb("detach --vm a", () => new Command.DetachVm("a"), namesDisk: true);

    public static Kind Replug => Verb("replug 1-2", () => new Command.Replug(DiskPort), namesDisk: true);

    public static Kind Reset => Verb("reset", () => new Command.Reset(Port: null));

    public static Kind Reload(int number) =>
        world =>
        {
            int next = world.ConfigNumber == number ? 0 : number;

            // The third config leaves both VMs their claims, and so does the switch.
            var edited = world.With(world.Disk with { IsAskedFor = world.Disk.IsAskedFor || next == 1 }) with
            {
                ConfigNumber = next,
            };
            return [new($"config {next} is loaded", () => Workings.Tell(edited, new Loaded(edited.Config, [])))];
        };

    public static Kind Power(string name, Flaw flaw = Flaw.None) => OfVm(name, (world, vm) =>
        {
            string how = flaw switch
            {
                Flaw.Full => " with no free port",
                Flaw.HangsUp => ", and will hang up at each device_add",
                _ => "",
            };
            return vm.Mode == Mode.Off
                ? new($"{name} starts{how}", () =>
                    world.With(vm with { Mode = Mode.Running, Flaw = flaw, Starts = 1 - vm.Starts, IsWoken = true })
                )
                : new($"{name} ends", () =>
                    world.With(
                        vm with
                        {
                            Mode = Mode.Off,
                            Flaw = Flaw.None,
                            Devices = [],
                            Overdue = [],
                            IsWoken = true,
                        }
                    )
                );
        });

    public static Kind Spoil(string name, Flaw flaw) =>
        OfVm(name, (world, vm) =>
            vm is { Mode: Mode.Running, Flaw: Flaw.None }
                ? new(
                    $"{name} {(flaw == Flaw.Full ? "has no free port" : "hangs up at each device_add")} from now on",
                    () => world.With(vm with { Flaw = flaw })
                )
                : null
        );

    public static Kind Pause(string name) => OfVm(name, (world, vm) => vm.Mode switch
            {
                Mode.Running => new($"{name} is paused", () =>
                    world.With(vm with { Mode = Mode.Paused, IsWoken = true })
                ),
                Mode.Paused => new($"{name} is resumed", () =>
                    world.With(vm with { Mode = Mode.Running, IsWoken = true })
                ),
                _ => null,
            });

    public static Kind Hang(string name) => OfVm(name, (world, vm) => vm.Mode switch
            {
                Mode.Running => new($"{name} hangs", () => world.With(vm with { Mode = Mode.Hung })),
                Mode.Hung => new($"{name} thaws", () => Thaw(world, vm)),
                _ => null,
            });

    private static Kind OfVm(string name, Func<World, Qemu, Turn?> turnOf) =>
        world => turnOf(world, world.Vms.Single(vm => vm.Name == name)) is { } turn ? [turn] : [];

    /// <summary>The coordinator waits for a lull before the core hears of the command.</summary>
    private static Kind Verb(string words, Func<Command> create, bool namesDisk = false) =>
        world => [new($"a user gives '{words}'", () =>
                {
                    bool isAtVm = world.Core is { Switch: { Place: "a" or "b", Search: null }, Moves.IsEmpty: true };
                    var command = create() with { User = isAtVm ? "a user" : UserAtHost };
                    var quiet = MovePlans.DisksAtStake(command, world.Core.Ledger).ConvertAll(disk => disk.Key);
                    var disk = world.Disk with
                    {
                        IsAskedFor = world.Disk.IsAskedFor || namesDisk,
                        HadLull = world.Disk.HadLull || quiet.Count > 0,
                    };
                    return Workings.Tell(
                        world.With(disk) with
                        {
                            Unanswered = world.Unanswered.Add(command),
                        },
                        new Asked(command, quiet)
                    );
                })];

    /// <summary>Drivers can be back for the moment between QEMU's getting a device and its opening it. No daemon can prevent that.</summary>
    private static bool IsBeingHandedOver(World world) =>
        world.Vms.Any(vm =>
            vm is { Step: Step.Attach attach, IsTaking: false, Refusal: null } && attach.Job.Port == DiskPort
        );

    private static Turn PlugOrPull(World world, Socket socket) =>
        socket.Device is null
            ? new($"{socket.Name} is plugged in", () => Plug(world, socket with { HasEvent = true }))
            : new($"{socket.Name} is pulled", () =>
                world.With(new Socket(socket.Port) { IsHeld = socket.IsHeld, HasEvent = true })
            );

    /// <summary>It gets the lowest number that nobody still knows of, so that the same state is met again.</summary>
    private static World Plug(World world, Socket socket)
    {
        var known = world.Core.Ledger.At(socket.Port) ?? new PortState(socket.Port);
        var steps = world.Vms.SelectMany(vm => vm.Overdue.Append(vm.Step));
        DeviceKey?[] used =
        [
            known.Device?.Key,
            known.Claim.LeftBare,
            .. known.Guests.Select(guest => guest.Key),
            .. world.Vms.SelectMany(vm => vm.Devices),
            .. world
                .Jobs.Concat(steps.OfType<Step.Attach>().Select(step => step.Job))
                .OfType<Job.OfDevice>()
                .Select(job => job.Device.Key),
        ];
        var key = Enumerable
            .Range(0, used.Length + 1)
            .Select(number => new DeviceKey(socket.Port, number, 0))
            .First(key => !used.Contains(key));
        bool isKeyboard = socket.Port == KeyboardPort;
        var device = new UsbDevice(key, "1234:5678", 480, [isKeyboard ? (byte)3 : (byte)8]) { IsKeyboard = isKeyboard };
        return world.With(socket with { Device = device, HasDrivers = !socket.IsHeld, IsConfigured = !socket.IsHeld });
    }

    private static World Thaw(World world, Qemu vm)
    {
        world = world.With(vm with { Mode = Mode.Running, Overdue = [], IsWoken = true });
        foreach (var step in vm.Overdue)
        {
            world = Workings.Execute(world, world.Vms.Single(one => one.Name == vm.Name), step);
        }

        // Nobody waits for those answers any more.
        return world.With(world.Vms.Single(one => one.Name == vm.Name) with { Refusal = vm.Refusal });
    }

    private static World Start(World world, Intent intent)
    {
        bool isAsleep = world.Core.Ledger.Scene.IsAsleep;
        var sockets = world.Sockets.Select(socket =>
            socket with
            {
                IsHeld = false,
                HasEvent = false,
                IsInherited = socket.Device is not null,
            }
        );
        var vms = world.Vms.Select(vm =>
            vm with
            {
                Step = null,
                Refusal = null,
                IsTaking = false,
                Overdue = vm is { Mode: Mode.Hung, Overdue: [] } ? [new Step.Ask()] : vm.Overdue,
            }
        );
        world = world with
        {
            Sockets = [.. sockets],
            Vms = [.. vms],
            Core = CoreState.Empty,
            Jobs = [],
            Unanswered = [],
        };
        var tree = new TreeRead(
            World.Topology,
            [.. world.Sockets.Where(socket => socket.IsInherited).Select(socket => socket.Port)],
            LookReasons.None
        );
        return Workings.Tell(
            Workings.Tell(world, new Started(world.Config, world.Config, intent, tree)),
            new SleepSeen(isAsleep)
        );
    }
}
