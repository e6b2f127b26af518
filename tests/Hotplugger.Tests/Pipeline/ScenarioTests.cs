using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Tests.Pipeline.Model;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Events;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Tests.Pipeline;

/// <summary>Single stories on the modelled host, for orders of events that the lab cannot bring about.</summary>
public sealed class ScenarioTests
{
    private readonly ModelHost _host = new();
    private readonly ModelQemu _vm;

    public ScenarioTests()
    {
        _vm = new ModelQemu(_host, "vm");
        _vm.SetRunning(true);
        _host.Vms.Add(_vm);
    }

    [Fact]
    public void A_VM_that_falsely_lists_a_device_of_the_hosts_does_not_cost_the_host_its_drivers()
    {
        using var thread = new SingleThread();
        var keyboard = _host.Plug(Make.Port("1-1"));
        _vm.Failures = int.MaxValue;
        _vm.Entries[keyboard.Usb.Key] = true;

        var daemon = Start(thread, "1-2");
        thread.Advance(TimeSpan.FromMinutes(1));

        Assert.Contains(daemon.Notices, notice => notice.Message.Contains("cannot leave vm"));
        Assert.True(keyboard.HasDrivers);
    }

    [Fact]
    public void A_child_that_is_read_before_its_hub_keeps_its_back_off()
    {
        using var thread = new SingleThread();
        var hub = _host.Plug(ModelHost.HubPort, isHub: true);
        hub.IsUnreadable = true;
        _host.Plug(Make.Port("1-3.1"));
        _vm.Failures = 1000;
        var daemon = Start(thread, "1-3");

        hub.IsUnreadable = false;
        for (int second = 0; second < 60; second++)
        {
            thread.Advance(TimeSpan.FromSeconds(1));
        }

        Assert.Contains(daemon.Notices, notice => notice.Message.Contains("attempts failed"));
        Assert.InRange(1000 - _vm.Failures, PortHistory.MaxFailures, 2 * PortHistory.MaxFailures);
    }

    [Fact]
    public void Sleeps_right_after_each_attach_never_add_up_to_flapping()
    {
        using var thread = new SingleThread();
        var keyboard = _host.Plug(Make.Port("1-1"));
        var daemon = Start(thread, "1-1");

        for (int sleep = 0; sleep < 20; sleep++)
        {
            _host.Sleeps++;
            _vm.Close(keyboard.Usb.Key);
            thread.Advance(TimeSpan.FromMilliseconds(100));
            Assert.Equal(_vm, keyboard.ClaimedFor);
        }

        Assert.DoesNotContain(daemon.Notices, notice => notice.Kind == NoticeKind.Blocked);
    }

    [Fact]
    public void An_unplug_that_QEMU_notices_before_its_uevent_arrives_is_not_called_a_reset()
    {
        using var thread = new SingleThread();
        var keyboard = _host.Plug(Make.Port("1-1"));
        var daemon = Start(thread, "1-1");

        _vm.Close(keyboard.Usb.Key);
        _host.Unplug(keyboard.Usb.Port);
        thread.Advance(TimeSpan.FromMilliseconds(100));

        var detach = Assert.Single(daemon.Notices, notice => notice.Kind == NoticeKind.Detached);
        Assert.EndsWith("it was unplugged", detach.Message);
        Assert.DoesNotContain(daemon.Notices, notice => notice.Kind == NoticeKind.Blocked);
    }

    [Fact]
    public void A_dead_device_that_its_VM_will_not_give_up_returns_to_the_host()
    {
        using var thread = new SingleThread();
        var keyboard = _host.Plug(Make.Port("1-1"));
        var daemon = Start(thread, "1-1");
        thread.Advance(TimeSpan.FromMinutes(1));

        _vm.Failures = int.MaxValue;
        _vm.Close(keyboard.Usb.Key);
        daemon.Debouncer.Post(new Uevent(UeventAction.Bind, keyboard.Usb.Port, IsInterface: true));
        thread.Advance(TimeSpan.FromMinutes(1));

        Assert.Contains(daemon.Notices, notice => notice.Message.Contains("cannot be plugged anew yet"));
        Assert.True(keyboard.HasDrivers);
    }

    [Fact]
    public void Only_a_disk_that_QEMU_has_closed_gets_a_fresh_plug_and_a_warning()
    {
        using var thread = new SingleThread();
        var disk = _host.Plug(Make.Port("1-1"), isDisk: true);
        var daemon = Start(thread, "1-1");

        _host.Sleeps++;
        _host.Reset(disk);
        disk.Signal(DeviceSign.Doubt);
        thread.Advance(TimeSpan.FromSeconds(1));
        thread.Advance(TimeSpan.FromSeconds(1));
        Assert.Equal((_vm, false), (disk.ClaimedFor, disk.HasDrivers));
        Assert.DoesNotContain(daemon.Notices, notice => notice.Kind is NoticeKind.Detached or NoticeKind.Warning);

        _vm.Close(disk.Usb.Key);
        thread.Advance(TimeSpan.FromSeconds(1));
        var warning = Assert.Single(daemon.Notices, notice => notice.Kind == NoticeKind.Warning);
        Assert.EndsWith("(the host slept), so the guest must mount it again", warning.Message);
    }

    [Theory]
    [InlineData("never")]
    [InlineData("running")]
    public void What_a_program_was_using_follows_only_after_it_has_been_free_for_a_while(string reserve)
    {
        using var thread = new SingleThread();
        var stick = _host.Plug(Make.Port("1-1"));
        stick.Use = new HostUse(UseKind.Program, "a service has it open");
        var use = stick.Use;
        Start(thread, $"1-1, reserve: {reserve}");

        for (int restart = 0; restart < 3; restart++)
        {
            stick.Use = null;
            Pass(thread, seconds: 25);
            Assert.True(stick.HasDrivers);
            stick.Use = use;
            Pass(thread, seconds: 5);
        }

        stick.Use = null;
        Pass(thread, seconds: 35);
        Assert.Equal(_vm, stick.ClaimedFor);
    }

    [Theory]
    [InlineData(0)]
    [InlineData(3)]
    public async Task A_move_is_not_failed_by_a_refusal_from_before_it(int secondsOfTryBefore)
    {
        Task<Outcome> move;
        using (var thread = new SingleThread())
        {
            var stick = _host.Plug(Make.Port("1-1"));
            stick.Use = new HostUse(UseKind.Program, "a service has it open");
            var daemon = Start(thread, "1-1");
            stick.Use = null;
            Pass(thread, seconds: 10);

            var slowness = new TaskCompletionSource();
            _vm.Slowness = slowness.Task;
            Pass(thread, secondsOfTryBefore);
            move = daemon.RunAsync(new Command.Attach([stick.Usb.Port], "vm"));
            Pass(thread, seconds: 3);
            slowness.SetResult();
            Pass(thread, seconds: 1);

            Assert.Equal(_vm, stick.ClaimedFor);
        }

        Assert.IsType<Outcome.Done>(await move);
    }

    [Theory]
    [InlineData("never")]
    [InlineData("running")]
    public void A_move_does_not_wait_for_a_use_that_ended_just_before_it(string reserve)
    {
        using var thread = new SingleThread();
        _vm.SetRunning(false);
        var stick = _host.Plug(Make.Port("1-1"));
        stick.Use = new HostUse(UseKind.Program, "a service has it open");
        var daemon = Start(thread, $"1-1, reserve: {reserve}");
        stick.AfterGuard = () =>
        {
            stick.AfterGuard = null;
            stick.Use = null;
            _ = daemon.RunAsync(new Command.Attach([stick.Usb.Port], "vm"));
        };

        _vm.SetRunning(true);
        Pass(thread, seconds: 1);

        Assert.Equal(_vm, stick.ClaimedFor);
    }

    [Fact]
    public void An_uplink_that_connects_anew_at_a_wake_stays_with_the_host_for_a_minute()
    {
        using var thread = new SingleThread();
        var port = Make.Port("1-1");
        _host.Plug(port).Use = new HostUse(UseKind.Network, "it carries the default route");
        var daemon = Start(thread, "1-1, reserve: running");

        _host.Devices[port].Use = null;
        daemon.SetAsleep(true);
        Pass(thread, seconds: 100);
        _host.Unplug(port);
        daemon.Debouncer.Post(new Uevent(UeventAction.Remove, port));
        daemon.SetAsleep(false);
        Pass(thread, seconds: 1);
        var card = _host.Plug(port);
        daemon.Debouncer.Post(new Uevent(UeventAction.Bind, port));

        Pass(thread, seconds: 55);
        Assert.Equal((true, null), (card.HasDrivers, card.ClaimedFor));
        Pass(thread, seconds: 8);
        Assert.Equal(_vm, card.ClaimedFor);
    }

    [Fact]
    public void A_disk_that_is_unmounted_follows_at_once()
    {
        using var thread = new SingleThread();
        var disk = _host.Plug(Make.Port("1-1"), isDisk: true);
        disk.Use = new HostUse(UseKind.Disk, "it is mounted");
        Start(thread, "1-1");
        Pass(thread, seconds: 10);

        disk.Use = null;
        Pass(thread, seconds: 2);

        Assert.Equal(_vm, disk.ClaimedFor);
    }

    [Fact]
    public void A_required_device_is_missed_once_after_half_a_minute_and_only_while_its_VM_runs()
    {
        using var thread = new SingleThread();
        _vm.SetRunning(false);
        var daemon = Start(thread, "1-1, required: {class: hid}");
        List<NoticeKind> Told() =>
            [.. daemon.Notices.Where(notice => notice.Message.Contains("required")).Select(notice => notice.Kind)];
        Pass(thread, seconds: 40);
        _vm.SetRunning(true);
        Pass(thread, seconds: 29);
        Assert.Empty(Told());

        Pass(thread, seconds: 2);
        daemon.Reload(Make.Configuration("vm: {socket: /run/vm, ports: [1-1, 1-2], required: {class: hid}}"));
        Pass(thread, seconds: 40);
        Assert.Equal([NoticeKind.Warning], Told());

        daemon.Debouncer.Post(new Uevent(UeventAction.Bind, _host.Plug(Make.Port("1-2")).Usb.Port));
        Pass(thread, seconds: 1);
        Assert.Equal([NoticeKind.Warning, NoticeKind.Returned], Told());
    }

    [Fact]
    public void Each_attach_detach_and_switch_has_its_reason()
    {
        using var thread = new SingleThread();
        var port = _host.Plug(Make.Port("1-1"), isKeyboard: true).Usb.Port;
        var config = Make.Parsed($"{Make.Yaml("vm: {socket: /run/vm, ports: 1-1}")}switch: {{ports: 1-1}}");
        var daemon = new ModelDaemon(_host, thread.Time, config);
        Pass(thread, seconds: 2);
        Assert.Equal("Attached Config", Reasons());

        Assert.Equal("Detached User, Switched User", After(() => _ = daemon.RunAsync(new Command.Switch(Place: null))));
        Assert.Equal("Attached Hotkey, Switched Hotkey", After(() => _ = daemon.RunAsync(new Command.Chord())));
        Assert.Equal("Detached Sleep", After(() => daemon.SetAsleep(true)));
        Assert.Equal("Attached Sleep", After(() => daemon.SetAsleep(false)));
        Assert.Equal("Detached Broken, Attached Broken", After(() => _vm.Close(_host.Devices[port].Usb.Key)));
        Assert.Equal("Detached VmStopped, Switched VmStopped", After(() => _vm.SetRunning(false)));
        Assert.Equal("Switched VmStarted, Attached VmStarted", After(() => _vm.SetRunning(true)));

        string After(Action change)
        {
            daemon.Notices.Clear();
            change();
            Pass(thread, seconds: 10);
            return Reasons();
        }

        string Reasons() =>
            string.Join(
                ", ",
                daemon
                    .Notices.Where(notice => notice.Reason is not null)
                    .Select(notice => $"{notice.Kind} {notice.Reason}")
            );
    }

    [Fact]
    public void A_VM_that_must_run_is_a_fault_once_it_has_been_off_for_half_a_minute()
    {
        using var thread = new SingleThread();
        var daemon = Start(thread, "1-1, must_run: true");
        _vm.SetRunning(false);
        Pass(thread, seconds: 29);
        Assert.Empty(thread.ResultOf(daemon.FaultsAsync()));

        Pass(thread, seconds: 2);
        Assert.Contains("must run", Assert.Single(thread.ResultOf(daemon.FaultsAsync())));

        _vm.SetRunning(true);
        Pass(thread, seconds: 1);
        Assert.Empty(thread.ResultOf(daemon.FaultsAsync()));
    }

    [Fact]
    public void A_busy_disk_fails_a_verb_and_a_reload_and_follows_a_signal_at_its_first_pause()
    {
        using var thread = new SingleThread();
        var disk = _host.Plug(Make.Port("1-1"), isDisk: true);
        var daemon = Start(thread, "1-1");
        var without = Make.Configuration("vm: {socket: /run/vm}");
        disk.IsBeingWritten = true;

        var detach = daemon.RunAsync(new Command.Detach([disk.Usb.Port]));
        var reload = daemon.ReloadByVerbAsync(without);
        Pass(thread, seconds: 11);
        Assert.Equal(FailureKind.DiskBusy, Assert.IsType<Outcome.Failed>(thread.ResultOf(detach)).Kind);
        Assert.Contains("--force", thread.ResultOf(reload));

        daemon.Reload(without);
        Pass(thread, seconds: 30);
        Assert.Equal(_vm, disk.ClaimedFor);
        disk.IsBeingWritten = false;
        Pass(thread, seconds: 4);
        Assert.True(disk.HasDrivers);
    }

    private static void Pass(SingleThread thread, int seconds)
    {
        for (int tenth = 0; tenth < 10 * seconds; tenth++)
        {
            thread.Advance(TimeSpan.FromSeconds(0.1));
        }
    }

    private ModelDaemon Start(SingleThread thread, string port)
    {
        var daemon = new ModelDaemon(_host, thread.Time, Make.Configuration($"vm: {{socket: /run/vm, ports: {port}}}"));
        thread.RunUntilIdle();
        return daemon;
    }
}
