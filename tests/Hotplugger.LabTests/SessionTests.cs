namespace Hotplugger.LabTests;

/// <summary>A user's own libvirt, as GNOME Boxes has it.</summary>
public sealed class SessionTests : LabTest
{
    private readonly UserSession _session = new(Host);
    private readonly LibvirtDomain _vm = new(Host, "boxes") { IsInSession = true };

    [Fact]
    public void A_session_that_starts_late_gets_its_device_and_its_user_keeps_no_access()
    {
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        Usb.Mouse("2");
        StaysWithHost("1-1", "usbhid");
        string rights = Host.Run($"udevadm settle; getfacl -p {Usb.Node("1-1")}");
        Assert.Equal("", Host.Journal("-o cat -p warning"));

        _session.LogIn();
        _vm.Define().Start().Has("1-1");
        Host.AwaitState("1-1", "attached");
        Assert.Equal(rights, Host.Run($"getfacl -p {Usb.Node("1-1")}"));
        Host.Await("the claim is QEMU's", "1-1", _vm.Claimed);

        _vm.Kill();
        Usb.AwaitDrivers("1-1", "usbhid");
        Assert.Equal("", _session.UsableNodes());
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_session_may_end_and_start_again_and_its_domain_may_be_saved()
    {
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        _session.LogIn();
        _vm.Define().Start().Has("1-1");
        Host.AwaitState("1-1", "attached");

        _session.LogOut();
        Usb.AwaitDrivers("1-1", "usbhid");
        _session.LogIn();
        _vm.Start().Has("1-1");

        _vm.Virsh("managedsave");
        Usb.AwaitDrivers("1-1", "usbhid");
        _vm.Start().Has("1-1");
        Host.AwaitState("1-1", "attached");

        _vm.Kill();
        Usb.AwaitDrivers("1-1", "usbhid");
        Assert.Equal("", _session.UsableNodes());
    }

    [Fact]
    [Trait("Length", "long")]
    public void Access_that_a_killed_daemon_had_lent_ends_also_if_the_next_cannot_start()
    {
        _session.LogIn();
        _vm.Define().Start();
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Host.AwaitJournal("boxes is running");
        Usb.Mouse("2");
        _session.Signal("STOP");
        Host.Finally("systemctl kill --kill-who=main -s CONT session");
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "-");
        Host.Await("that one node is lent", Usb.Node("1-1"), _session.UsableNodes);

        Host.Write(LabHost.ConfigPath, "nonsense");
        Host.Run($"kill -KILL {Host.DaemonPid}");

        Host.Await("no node is lent", "", _session.UsableNodes);
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_session_that_does_not_answer_keeps_no_device_from_the_next_VM()
    {
        _session.LogIn();
        _vm.Define().Start();
        var next = StartVm();
        Host.StartDaemon(_vm.With("ports: 1-1"), next.With("ports: 1-1"));
        Host.AwaitJournal("boxes is running");
        _session.Signal("STOP");
        Host.Finally("systemctl kill --kill-who=main -s CONT session");

        Usb.Keyboard("1");

        Host.Await("the next VM has it", "1-1", next.Open, seconds: 120);
        Assert.Equal("", _session.UsableNodes());
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_session_cannot_hold_a_device_by_listing_it()
    {
        var owner = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        owner.Has("1-1");
        string id = owner.Usb()[0].Id;
        Host.Run("systemctl stop hotpluggerd");
        owner.Kill();
        _session.LogIn();
        string entry =
            $"<hostdev mode='subsystem' type='usb'><source startupPolicy='optional'><address bus='9' device='9'/></source><alias name='ua-{id}'/></hostdev>";
        var liar = new LibvirtDomain(Host, "boxes")
        {
            IsInSession = true,
            Devices = $"<controller type='usb' model='qemu-xhci'/>{entry}",
            More = LibvirtDomain.MonitorFor("boxes"),
        };

        // libvirt still gives its XML, and the daemon cannot take the entry out.
        liar.Define().Start().Hang();

        Host.StartDaemon(liar.With("ports: 1-2"), owner.With("ports: 1-1"));
        Host.AwaitJournal("boxes is running");
        owner.Start();

        owner.Has("1-1");
        Assert.Contains(id, liar.Virsh("dumpxml"));
    }

    [Fact]
    public void A_device_that_goes_during_its_attach_leaves_nothing_that_opens_the_users_other_devices()
    {
        StartBesideUsersMouse();
        _session.Signal("STOP");
        Usb.Keyboard("1");
        Host.Await("the attach is on its way", () =>
            Host.Run("ss -Hx src '*/1000/libvirt/libvirt-sock'").Split(' ', StringSplitOptions.RemoveEmptyEntries)
                is [_, _, not "0", ..]
        );
        Host.Finally($"kill -CONT {Host.DaemonPid}");
        Host.Run($"kill -STOP {Host.DaemonPid}");
        Usb.Unplug("1");
        Usb.AwaitDrivers("1-1", "");

        _session.Signal("CONT");

        AwaitQuiet();
        Assert.Empty(_vm.Usb());
        Assert.Equal("usbhid", Usb.Drivers("1-2"));
    }

    [Fact]
    public void A_loaded_state_has_nothing_that_opens_the_users_other_devices_and_no_overrides_pile_up()
    {
        const string File = "/home/alice/saved";
        StartBesideUsersMouse();
        Usb.Keyboard("1");
        _vm.Has("1-1");
        _vm.Virsh("managedsave");
        Host.Await("the save is harmless", () => _vm.Virsh("managedsave-dumpxml").Contains("bus='9991'"));
        Host.Run("systemctl stop hotpluggerd");
        Usb.Unplug("1");

        _vm.Start();
        OpensNothing();

        Host.Run("systemctl start hotpluggerd");
        Usb.Keyboard("1");
        _vm.Has("1-1");
        Host.Run("systemctl stop hotpluggerd");
        Host.Finally($"rm {File}");
        _vm.Virsh("save", File);
        _vm.Restore(File);
        OpensNothing();
        Assert.Equal(1, Count(_vm.Virsh("dumpxml"), "<qemu:device "));

        void OpensNothing()
        {
            Assert.Equal("99", _vm.Monitor($"qom-get {_vm.Usb().Single().Id} hostbus").Trim());
            Assert.Equal(("", "usbhid"), (_vm.Open(), Usb.Drivers("1-2")));
        }
    }

    private void StartBesideUsersMouse()
    {
        Usb.Mouse("2");
        Usb.AwaitDrivers("1-2", "usbhid");
        Host.Run($"udevadm settle; chown alice {Usb.Node("1-2")}");
        _session.LogIn();
        Host.StartDaemon(_vm.Define().Start().With("ports: 1-1"));
        Host.AwaitJournal("boxes is running");
        Host.AwaitState("1-2", "host");
    }

    [Fact]
    public void A_link_to_another_accounts_socket_is_not_spoken_to()
    {
        Host.Finally("systemctl stop listener; rm -f /run/listener /run/heard");
        Host.Run(
            "touch /run/heard; systemd-run -q --collect -u listener socat -u UNIX-LISTEN:/run/listener,fork OPEN:/run/heard,append"
        );
        _session.LogIn($"sh -c 'ln -s /run/listener {UserSession.Folder}/libvirt-sock; sleep infinity'");

        Host.StartDaemon(_vm.With("ports: 1-1"));

        Host.AwaitJournal("uid 0 listens in /run/user/1000/libvirt, not the session's user");
        Assert.Equal("0", Host.Run("wc -c </run/heard"));
    }
}
