namespace Hotplugger.LabTests;

[Trait("Runs", "everywhere")]
public sealed class PassthroughTests : LabTest
{
    [Theory]
    [InlineData("daemon vm device")]
    [InlineData("daemon device vm")]
    [InlineData("vm daemon device")]
    [InlineData("vm device daemon")]
    [InlineData("device daemon vm")]
    [InlineData("device vm daemon")]
    public void One_plug_gives_one_attach_in_any_order_of_starting(string order)
    {
        // Neither the socket nor its folder exists before the VM starts.
        var vm = new QemuVm(Host, "windows");
        foreach (string next in order.Split(' '))
        {
            if (next == "daemon")
            {
                Host.StartDaemon(vm.With("ports: 1-1"));
            }

            if (next == "vm")
            {
                vm.Start();
            }

            if (next != "device")
            {
                continue;
            }

            Usb.Keyboard("1");
            Host.Await("the kernel has the keyboard", () => Usb.Drivers("1-1") != "");
        }

        vm.Has("1-1");
        Assert.Equal(1, vm.Attaches);
    }

    [Fact]
    public void A_config_of_the_Python_script_works_unchanged_with_its_delay_and_hubs()
    {
        var vm = new QemuVm(Host, "gaming")
        {
            Hardware = "-device qemu-xhci,id=xhci0 -device qemu-xhci,id=xhci1",
            QmpOption = "-qmp-pretty",
        }.Start();
        Host.Write(
            LabHost.ConfigPath,
            $"""
            virtual_machines:

              gaming:
                socket: {vm.Socket}
                delay: 3
                hubs:
                  - xhci1.0
                  - xhci0.0
                ports:
                  - {Machine.Controller}/usb1/1-1
            """.ReplaceLineEndings("\r\n")
        );
        Host.Run("systemctl start hotpluggerd");

        Usb.Keyboard("10");
        Usb.Keyboard("1");

        vm.Has("1-1");
        Host.AwaitJournal("Attached");
        StaysWithHost("1-10", "usbhid");
        Assert.Equal(1, vm.Usb().Single().Bus);
        double[] times =
        [
            .. Host.Journal($"-o short-unix USB_PORT={Sockets.StableName("1")}")
                .Split('\n')
                .Select(line => double.Parse(line.Split(' ')[0])),
        ];
        Assert.True(times[^1] - times[0] >= 3, $"Attached after {times[^1] - times[0]} s.");
    }

    [Fact]
    public void Both_halves_and_everything_behind_hubs_are_passed_but_no_hub_is()
    {
        var vm = StartWith($"ports: [{Sockets.StableName("1")}, 2-2, usb2-port3]");
        Usb.Stick("1");
        Usb.Speaker("2");
        Usb.Hub("3");
        Usb.Hub("3.2");
        Usb.Mouse("3.2.4");
        Usb.Keyboard("4");

        vm.Has("2-1", "1-2", "1-3.2.4");
        StaysWithHost("1-4", "usbhid");
        Assert.Equal(("hub", "hub"), (Usb.Drivers("1-3"), Usb.Drivers("1-3.2")));

        Usb.Unplug("3");
        vm.Has("2-1", "1-2");
    }

    [Fact]
    public void A_replug_is_a_new_device_even_if_the_daemon_sees_only_its_end()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");
        string first = vm.Usb().Single().Id;

        Host.Run($"kill -STOP {Host.DaemonPid}");
        Usb.UnplugAll();
        Usb.Keyboard("1");
        Usb.AwaitEnumerated("1-1");
        Host.Run($"kill -CONT {Host.DaemonPid}");

        vm.Has("1-1");
        Assert.NotEqual(first, vm.Usb().Single().Id);
    }

    [Fact]
    public void A_device_that_sends_no_bind_is_attached_after_the_quiet_period()
    {
        var vm = StartWith("ports: 1-1");
        Host.Finally("echo 1 >/sys/bus/usb/drivers_autoprobe");
        Host.Run("echo 0 >/sys/bus/usb/drivers_autoprobe");

        Usb.Keyboard("1");

        vm.Has("1-1");
    }

    [Fact]
    public void Events_lost_in_an_overflow_are_made_up_for_by_a_rescan()
    {
        var vm = StartWith("ports: [1-1, 1-2]");
        Usb.Keyboard("1");
        vm.Has("1-1");
        int daemon = Host.DaemonPid;

        Host.Finally("systemctl start systemd-udevd systemd-udevd-kernel.socket systemd-udevd-control.socket");
        Host.Run(
            $$"""
            systemctl stop systemd-udevd-kernel.socket systemd-udevd-control.socket systemd-udevd
            kill -STOP {{daemon}}
            socket=$(find /proc/{{daemon}}/fd -lname 'socket:*' -printf '%l\n' | tr -dc '0-9\n')
            until grep -wF "$socket" /proc/net/netlink | perl -ane '$drops += $F[8]; END { exit !$drops }'; do
                for _ in {1..300}; do echo change >/sys/class/mem/null/uevent; done
            done
            """
        );
        Usb.Unplug("1");
        Usb.Stick("2");
        Usb.AwaitEnumerated("2-2");
        Host.Run($"kill -CONT {daemon}");

        vm.Has("2-2");
    }

    [Fact]
    public void A_stale_socket_file_is_waited_out()
    {
        var vm = StartVm();
        vm.Kill();
        Host.Run($"test -S {vm.Socket}");
        Usb.Keyboard("1");
        Host.StartDaemon(vm.With("ports: 1-1"));
        Host.AwaitJournal("waits: windows is not running");
        Thread.Sleep(TimeSpan.FromSeconds(4)); // Past the quick tries, so that only inotify can tell.

        vm.Start().Has("1-1");
    }
}
