using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Tests.Pipeline.Model;
using Hotplugger.Usb.Events;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline;

/// <summary>Single stories of moves and the switch, on the modelled host.</summary>
public sealed class SwitchScenarioTests
{
    private const string Both = "ports: [1-1, 1-2]";

    private readonly ModelHost _host = new();
    private readonly ModelQemu _game;
    private readonly ModelQemu _server;
    private readonly List<ModelDevice> _devices;

    public SwitchScenarioTests()
    {
        _game = new ModelQemu(_host, "game");
        _server = new ModelQemu(_host, "server");
        _host.Vms.AddRange([_game, _server]);
        _host.Vms.ForEach(vm => vm.SetRunning(true));
        _devices = [_host.Plug(Make.Port("1-1"), isKeyboard: true), _host.Plug(Make.Port("1-2"))];
    }

    /// <summary>Who has the keyboard, and who the mouse.</summary>
    private string Users =>
        string.Join(' ', _devices.Select(device => device.HasDrivers ? "host" : device.ClaimedFor?.Name));

    [Theory]
    [InlineData("", "host host")]
    [InlineData(", between: [host, game, server]", "server server")]
    [InlineData(", between: [server, game, host]", "host host")]
    public void A_VM_that_ends_gives_the_switch_to_another_only_as_between_says(string between, string users)
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config(Both + between));
        Run(thread, daemon, new Command.Switch("game"));

        _game.SetRunning(false);
        Pass(thread, seconds: 5);

        Assert.Equal(users, Users);
        Assert.Equal(["Switched from host to game", $"Switched from game to {users.Split(' ')[0]}"], Switches(daemon));
    }

    [Fact]
    public void The_switch_leaves_a_sleeping_guest_without_waking_the_next_and_a_chord_does_wake_it()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config($"{Both}, between: [host, game, server]"));
        Run(thread, daemon, new Command.Switch("game"));

        _host.Vms.ForEach(vm => vm.SetPause(PauseCause.Asleep));
        Pass(thread, seconds: 7);
        Assert.Equal("game game", Users);
        Pass(thread, seconds: 3);
        Assert.Equal(("host host", 0), (Users, _game.Wakes + _server.Wakes));

        Run(thread, daemon, new Command.Chord());
        Assert.Equal(("game game", 1, 0), (Users, _game.Wakes, _server.Wakes));
    }

    [Fact]
    public void A_move_that_waits_out_a_delay_holds_up_none_and_gives_way_to_a_newer_one()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config("ports: 1-1", game: "delay: 60"));
        var slow = daemon.RunAsync(new Command.Attach([Make.Port("1-2")], "game"));

        Run(thread, daemon, new Command.Switch("server"));
        Assert.False(slow.IsCompleted);
        Run(thread, daemon, new Command.Detach([Make.Port("1-2")]));

        Assert.Equal(Outcome.Superseded, thread.ResultOf(slow));
        Pass(thread, seconds: 100);
        Assert.Equal("server host", Users);
    }

    [Fact]
    public void Undoing_a_move_leaves_what_another_has_done_meanwhile()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config("ports: 1-3", game: "delay: 10"));
        _devices[1].IsMounted = true;
        var failing = daemon.RunAsync(new Command.Attach([Make.Port("1-2")], "game"));
        Run(thread, daemon, new Command.Attach([Make.Port("1-1")], "server"));

        Pass(thread, seconds: 15);
        _devices[1].IsMounted = false;
        Pass(thread, seconds: 15);

        Assert.Contains("undone", Assert.IsType<Outcome.Failed>(thread.ResultOf(failing)).Reason);
        Assert.Equal("server host", Users);
    }

    [Theory]
    [InlineData("ports: 1-1", Both, "game game")]
    [InlineData(Both, "ports: 1-1", "game host")]
    public void The_sockets_that_the_config_gives_the_switch_are_together_after_a_restart(
        string before,
        string after,
        string users
    )
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config(before));
        Run(thread, daemon, new Command.Switch("game"));

        daemon.Kill();
        Start(thread, Config(after), daemon);

        Assert.Equal(users, Users);
    }

    [Fact]
    public void A_socket_that_joins_during_a_switch_goes_along()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config("ports: 1-1", game: "delay: 5"));
        _ = daemon.RunAsync(new Command.Switch("game"));
        Pass(thread, seconds: 1);

        daemon.Reload(Config(Both, game: "delay: 5"));
        Pass(thread, seconds: 10);

        Assert.Equal("game game", Users);
    }

    [Fact]
    public void After_coming_home_the_keyboard_follows_its_VMs_ports_at_the_next_start()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config(Both, game: Both));
        Run(thread, daemon, new Command.Switch("host"));
        Run(thread, daemon, new Command.Switch("game"));

        _game.SetRunning(false);
        Pass(thread, seconds: 5);
        Assert.Equal("host host", Users);

        _game.SetRunning(true);
        Pass(thread, seconds: 5);
        Assert.Equal("game game", Users);
    }

    [Fact]
    public void An_override_ends_when_its_VM_leaves_the_config()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config("ports: 1-1"));
        Run(thread, daemon, new Command.Switch("game"));
        Run(thread, daemon, new Command.Attach([Make.Port("1-2")], "game"));

        daemon.Reload(Make.Parsed(Make.Yaml("server: {socket: /run/server}") + "switch: {ports: 1-1}"));
        Pass(thread, seconds: 5);
        daemon.Reload(Config("ports: 1-1"));
        Pass(thread, seconds: 5);

        Assert.Equal("host host", Users);
    }

    [Fact]
    public void A_controller_that_goes_and_comes_back_is_no_switch()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, Config("ports: pci-0000:00:14.0-usbv2-0:1"));
        Run(thread, daemon, new Command.Switch("game"));

        _devices.ForEach(device => _host.Unplug(device.Usb.Port));
        SetController(isThere: false);
        _devices[0] = _host.Plug(Make.Port("1-1"), isKeyboard: true);
        SetController(isThere: true);

        Assert.Equal(_game, _devices[0].ClaimedFor);
        Assert.Equal(["Switched from host to game"], Switches(daemon));

        void SetController(bool isThere)
        {
            _host.HasController = isThere;
            daemon.Debouncer.Post(
                new Uevent(isThere ? UeventAction.Bind : UeventAction.Remove, Make.Port("usb1"), IsInterface: false)
            );
            Pass(thread, seconds: 5);
        }
    }

    private static Configuration Config(string ofSwitch, string game = "ports: []") =>
        Make.Parsed(
            Make.Yaml($"game: {{socket: /run/game, {game}}}", "server: {socket: /run/server}")
                + $"switch: {{{ofSwitch}}}"
        );

    private static IEnumerable<string> Switches(ModelDaemon daemon) =>
        daemon
            .Notices.Where(notice => notice.Kind == NoticeKind.Switched)
            .Select(notice => notice.Message.Split(':')[0]);

    private static void Pass(SingleThread thread, int seconds)
    {
        for (int step = 0; step < 4 * seconds; step++)
        {
            thread.Advance(TimeSpan.FromMilliseconds(250));
        }
    }

    private static void Run(SingleThread thread, ModelDaemon daemon, Command verb)
    {
        var outcome = daemon.RunAsync(verb);
        Pass(thread, seconds: 1);
        Assert.IsType<Outcome.Done>(thread.ResultOf(outcome));
    }

    private ModelDaemon Start(SingleThread thread, Configuration config, ModelDaemon? previous = null)
    {
        var daemon = new ModelDaemon(_host, thread.Time, config, previous);
        Pass(thread, seconds: 1);
        return daemon;
    }
}
