namespace Hotplugger.LabTests;

[Trait("Lab", "second")]
public sealed class HandOverTests : LabTest
{
    [Fact]
    public void In_a_folder_open_to_all_only_the_named_user_gets_a_descriptor()
    {
        var vm = StartWith("ports: 1-1", new QemuVm(Host, "windows") { Socket = "/tmp/windows.qmp" });
        Usb.Keyboard("1");
        Host.AwaitJournal("Permission denied; anyone can write to its socket's folder, so set 'user'");
        vm.Has();

        Host.Reload(vm.With("ports: 1-1, user: bob"));
        Host.AwaitJournal("listens on /tmp/windows.qmp, not 'bob'");
        vm.Has();
        Usb.AwaitDrivers("1-1", "usbhid");

        Host.Reload(vm.With("ports: 1-1, user: alice"));
        vm.Has("1-1");
    }

    [Theory]
    [InlineData("ln -s /run/victim/qmp vm/qmp", "")]
    [InlineData("ln -s /run/victim/qmp vm/qmp", ", user: alice")]
    [InlineData("rmdir vm; ln -s /run/victim vm", "")]
    public void An_account_cannot_lead_its_VMs_devices_into_a_VM_of_roots(string redirect, string settings)
    {
        var victim = new QemuVm(Host, "victim") { User = "root", Socket = "/run/victim/qmp" }.Start();
        Host.Finally("rm -r /home/alice/vm");
        Host.Run($"cd /home/alice; setpriv --reuid alice sh -c 'mkdir vm; {redirect}'");
        Usb.Keyboard("1");

        Host.StartDaemon($"windows: {{socket: /home/alice/vm/qmp, ports: 1-1{settings}}}");

        Host.AwaitJournal("windows is not trusted: /home/alice/vm");
        Assert.Equal(0, victim.Attaches);
        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Theory]
    [InlineData("/home/alice/qmp", false)]
    [InlineData("/home/alice/qmp", true)]
    [InlineData("qmp", false)]
    public void A_QEMU_that_root_started_in_a_home_folder_gets_its_devices(string socket, bool becomesAlice)
    {
        // QEMU 10 has the option under its new name only.
        bool hasRunAs = Host.Run("qemu-system-x86_64 -help").Contains("-runas user");
        string asAlice = hasRunAs ? "-runas alice" : "-run-with user=alice";
        var vm = new QemuVm(Host, "windows")
        {
            User = "root",
            Socket = socket,
            WorkingFolder = "/home/alice",
        };
        Host.Finally("rm /home/alice/qmp");
        vm.Start(becomesAlice ? asAlice : "");
        Host.StartDaemon("windows: {socket: /home/alice/qmp, user: alice, ports: 1-1}");

        Usb.Keyboard("1");

        vm.Has("1-1");
    }

    [Fact]
    public void An_untrusted_QEMU_with_access_of_its_own_is_given_the_path()
    {
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        string node = Host.Run($"udevadm settle; udevadm info -rq name {Sockets.Devices}/1-1");
        Host.Run($"chown alice {node}");

        var vm = StartWith("ports: 1-1", new QemuVm(Host, "windows") { Socket = "/tmp/windows.qmp" });

        vm.Has("1-1");
        Assert.Contains(node, vm.Monitor($"qom-get {vm.Usb().Single().Id} hostdevice"));
    }
}
