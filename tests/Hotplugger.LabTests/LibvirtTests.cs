namespace Hotplugger.LabTests;

public sealed class LibvirtTests : LabTest
{
    internal const string StopLibvirt = $"systemctl stop {SocketUnits} libvirtd";
    internal const string StartLibvirt = $"systemctl start {SocketUnits}";

    private const string SocketUnits = "libvirtd.socket libvirtd-ro.socket libvirtd-admin.socket";

    [Fact]
    public void A_confined_domain_gets_devices_by_speed_and_its_own_XML_is_left_alone()
    {
        Usb.Keyboard("5");
        Usb.AwaitDrivers("1-5", "usbhid");
        var vm = new LibvirtDomain(Host, "win11")
        {
            Devices = $"""
                <controller type='usb' index='0' model='ehci'/><controller type='usb' index='1' model='qemu-xhci' ports='2'/>
                <hostdev mode='subsystem' type='usb'><source><address bus='1' device='{Host.Run(
                    $"cat {Sockets.Devices}/1-5/devnum"
                )}'/></source></hostdev>
                """,
        }
            .Define()
            .Start();
        string persistent = vm.Virsh("dumpxml --inactive");
        Assert.Matches(@"^libvirt-.* \(enforce\)", Host.Run($"cat /proc/{vm.Pid}/attr/current"));
        Host.StartDaemon(vm.With("ports: [1-1, 1-2, 1-3, 1-5], guest_reset: off"));
        Host.AwaitJournal("the domain's own XML already passes it");

        Usb.Stick("1");
        Usb.Speaker("2");
        Host.Await("the open devices", "1-2 1-5 2-1", vm.Open);
        Assert.Equal(
            ["12", "5000"],
            vm.Usb()
                .Where(device => device is { Bus: 1 } && device.Id.StartsWith("ua-hp-", StringComparison.Ordinal))
                .Select(device => device.Speed)
                .Order()
        );
        Assert.Equal("false", vm.Monitor($"qom-get {vm.Usb()[^1].Id} guest-reset").Trim());

        Usb.Speaker("3");
        Host.AwaitJournal("no free USB port for it; unplug another device, or set ports='15'");
        Usb.Unplug("2");
        Host.Await("the open devices", "1-3 1-5 2-1", vm.Open);

        Host.Reload();
        Host.Await("the open devices", "1-5", vm.Open);
        Assert.Equal(persistent, vm.Virsh("dumpxml --inactive"));
    }

    [Fact]
    public void A_domain_whose_QEMU_has_lost_its_USB_module_leaves_the_device_to_the_host_and_says_why()
    {
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false }
            .Define()
            .Start();
        string module = Host.Run("ls /usr/lib/*/qemu/hw-usb-host.so");
        Host.Finally($"mv {module}.away {module}");
        Host.Run($"mv {module} {module}.away");
        Host.StartDaemon(vm.With("ports: 1-1"));

        Usb.Keyboard("1");

        Host.AwaitJournal("this QEMU cannot load its usb-host module");
        Usb.AwaitDrivers("1-1", "usbhid");
        Assert.Equal("", vm.Open());
    }

    [Fact]
    public void Devices_follow_start_pause_crash_save_and_restore()
    {
        var vm = new LibvirtDomain(Host, "win11");
        Usb.Keyboard("1");
        Host.StartDaemon(vm.With("ports: [1-1, 1-2], reserve: running"));
        Host.AwaitJournal("has no domain 'win11' (it has none)");

        vm.Define().Start().Has("1-1");
        vm.Virsh("suspend");
        Usb.Mouse("2");
        vm.Has("1-1", "1-2");
        vm.Virsh("resume");

        vm.Virsh("managedsave");
        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.Unplug("2");
        vm.Start();
        Host.Await("the keyboard is attached anew", 2, () => Count(Host.Journal(), "Attached QEMU USB Keyboard"));
        vm.Has("1-1");
        Assert.Equal(1, Count(vm.Virsh("dumpxml"), "<hostdev"));

        vm.Kill();
        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Fact]
    [Trait("Length", "long")]
    public void Libvirt_may_be_missing_refuse_us_restart_and_listen_where_virtqemud_does()
    {
        const string Settings = "/etc/libvirt/libvirtd.conf",
            Modular = "/run/libvirt/virtqemud-sock";
        var vm = new LibvirtDomain(Host, "win11").Define().Start();
        string uuid = vm.Virsh("domuuid").Trim();
        Host.Finally(
            $"sed -i /^auth_unix_rw/d {Settings}; rm -f {Modular}; systemctl reset-failed; {StopLibvirt}; {StartLibvirt}"
        );
        Host.Run($"{StopLibvirt}; rm -f /run/libvirt/libvirt-sock");
        Usb.Keyboard("1");
        Host.StartDaemon($"win11: {{libvirt: {uuid}, ports: [1-1, 1-2]}}", "typo: {libvirt: win12}");
        Host.AwaitJournal(
            "libvirt is not there (no socket in /run/libvirt); install it, start libvirtd or virtqemud, or set 'libvirt_socket'"
        );

        Host.Run($"echo 'auth_unix_rw = \"sasl\"' >>{Settings}; {StartLibvirt}");
        Host.AwaitJournal("libvirt refuses the connection (it asks for a SASL password)");

        Host.Run($"sed -i /^auth_unix_rw/d {Settings}; systemctl restart libvirtd");
        vm.Has("1-1");
        Host.AwaitJournal("has no domain 'win12' (it has win11)");

        // Debian has no virtqemud, which is libvirtd's code on another socket.
        Host.Run(
            $"kill -STOP {Host.DaemonPid}; systemctl restart libvirtd; mv /run/libvirt/libvirt-sock {Modular}; kill -CONT {Host.DaemonPid}"
        );
        Usb.Mouse("2");
        Host.Await("the open devices", "1-1 1-2", vm.Open);
        Assert.Equal((1, 0), (Count(Host.Journal(), "Attached QEMU USB Keyboard"), Count(Host.Journal(), "Detached")));
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_device_moves_between_a_domain_and_a_plain_QEMU_and_outlasts_a_killed_daemon()
    {
        var (domain, plain) = (new LibvirtDomain(Host, "win11").Define(), StartVm("plain"));
        Host.StartDaemon(domain.With("ports: 1-1"), plain.With("ports: 1-1"));
        Usb.Keyboard("1");
        plain.Has("1-1");

        domain.Start();
        plain.Kill();
        domain.Has("1-1");
        plain.Start();

        Host.Run($"kill -KILL {Host.DaemonPid}");
        Host.Await("the new daemon has met the domain", 2, () => Count(Host.Journal(), "win11 is running"));
        domain.Has("1-1");
        Assert.Equal(1, Count(Host.Journal(), "to win11"));

        domain.Virsh("destroy");
        plain.Has("1-1");
    }

    [Fact]
    [Trait("Length", "long")]
    public void Device_numbers_8_and_10_are_not_read_as_octal_and_a_frozen_domain_gets_its_device_once()
    {
        // A controller that is bound anew numbers its devices from 2.
        Host.Run("cd /sys/bus/pci/drivers/xhci_hcd; echo 0000:00:14.0 >unbind; echo 0000:00:14.0 >bind");
        var vm = new LibvirtDomain(Host, "win11").Define().Start();
        for (int socket = 1; socket <= 9; socket++)
        {
            Usb.Mouse($"{socket}");
            Host.Await("its number", $"{socket + 1}", () =>
                Host.Try($"cat {Sockets.Devices}/1-{socket}/devnum").Output
            );
        }
        Host.StartDaemon(vm.With("ports: [1-7, 1-9, 1-10]"));
        vm.Has("1-7", "1-9");

        vm.Signal("STOP");
        Usb.Keyboard("10");
        Host.AwaitJournal("the VM's process is frozen");
        Usb.AwaitDrivers("1-10", "usbhid");
        vm.Signal("CONT");
        vm.Has("1-7", "1-9", "1-10");
        Assert.Equal(1, Count(Host.Journal(), "-0:10 to win11"));
    }

    [Fact]
    public void The_old_recipe_with_an_extra_QMP_socket_still_works()
    {
        const string Socket = "/var/lib/libvirt/qemu/extra.qmp";
        var vm = new LibvirtDomain(Host, "old")
        {
            More =
                $"<seclabel type='none'/><qemu:commandline><qemu:arg value='-qmp'/><qemu:arg value='unix:{Socket},server=on,wait=off'/></qemu:commandline>",
        }
            .Define()
            .Start();
        Host.StartDaemon($"old: {{socket: {Socket}, ports: 1-1}}");

        Usb.Keyboard("1");

        Host.AwaitJournal("Attached");
        Assert.Equal("QEMU USB Keyboard", Assert.Single(vm.Usb()).Product);
        Assert.Contains("/dev/bus/usb/001/", Host.Run($"ls -l /proc/{vm.Pid}/fd"));
    }
}
