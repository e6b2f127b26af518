namespace Hotplugger.LabTests;

/// <summary>The firmware is the judge: it boots a stick, or echoes a key.</summary>
[Trait("Lab", "second")]
public sealed class ColdPlugTests : LabTest
{
    private const string Serial = "/var/tmp/firmware-serial";
    private const string Settings = "ports: 1-1, cold_plug: true";
    private const string SeaBios = $"-m 32 -serial file:{Serial}";
    private const string Ovmf = $"-m 128 -bios /usr/share/ovmf/OVMF.fd -serial file:{Serial}";
    private const string Waits = "waits at the start of its firmware";

    public ColdPlugTests()
    {
        Host.Finally($"rm -f {Serial}");
        Host.Run($"install -m 666 /dev/null {Serial}");
    }

    [Fact]
    public void A_plain_QEMU_boots_from_a_stick_and_a_restart_of_the_daemon_does_not_reset_it()
    {
        var vm = new QemuVm(Host, "plain") { Boot = SeaBios };
        PlugStickFor(vm);

        vm.Start();

        AwaitBoot();
        Host.Run("systemctl restart hotpluggerd");
        Host.AwaitState("2-1", "attached");
        Host.Run("hotplugger replug 1-1");
        Assert.Equal(1, Count(Host.Journal(), Waits));
        Assert.Equal("OK", Host.Run($"cat {Serial}"));
    }

    [Fact]
    public void A_Proxmox_VM_boots_from_the_stick_in_its_spare_and_a_restored_one_is_left_alone()
    {
        const string State = "/var/tmp/state";
        string hardware = $"{ProxmoxVm.Xhci} {ProxmoxVm.Spare(0, ",bootindex=100")} -boot strict=on";
        var vm = new ProxmoxVm(Host) { Boot = SeaBios }.Configure("usb0: host=99-1\nboot: order=usb0");
        PlugStickFor(vm);

        vm.Start(hardware);

        AwaitBoot();
        vm.SaveTo(State);
        vm.Kill();
        vm.Start($"{hardware} -incoming 'exec:cat {State}'").Has("2-1");
        Assert.Equal(1, Count(Host.Journal(), Waits));
    }

    [Fact]
    public void A_domain_boots_from_a_stick_and_a_restored_one_is_left_alone()
    {
        string devices =
            $"<controller type='usb' model='qemu-xhci'/><serial type='file'><source path='{Serial}'/></serial>";
        var vm = new LibvirtDomain(Host, "win11")
        {
            Boot = "",
            MemoryMiB = 32,
            Devices = devices,
        }.Define();
        PlugStickFor(vm);

        vm.Start();

        AwaitBoot();
        vm.Virsh("managedsave");
        vm.Start().Has("2-1");
        Assert.Equal(1, Count(Host.Journal(), Waits));
    }

    [Theory]
    [InlineData("-no-reboot", "it is set to end at a reset")]
    [InlineData("-boot order=c,once=d", "a reset would drop its '-boot once=' order")]
    public void A_VM_that_a_reset_would_harm_is_left_alone_and_the_journal_says_so(string options, string reason)
    {
        var vm = new QemuVm(Host, "once");
        PlugStickFor(vm);

        vm.Start(options).Has("2-1");

        Host.AwaitJournal($"is left alone by cold_plug, as {reason}");
        Assert.DoesNotContain(Waits, Host.Journal());
    }

    [Fact]
    public void A_plain_QEMU_that_is_held_up_before_its_guest_starts_still_gets_its_cold_plug() =>
        BootsAfterHoldUp("qmp");

    [Theory]
    [InlineData("libvirt")]
    [InlineData("proxmox")]
    [Trait("Length", "long")]
    public void Other_kinds_that_are_held_up_before_their_guests_start_get_it_too(string kind) =>
        BootsAfterHoldUp(kind);

    [Fact]
    public void A_guest_that_has_run_while_another_client_held_its_socket_is_left_alone()
    {
        var vm = new QemuVm(Host, "plain") { Boot = SeaBios };
        PlugStickFor(vm);

        Host.Run("systemctl kill -s STOP hotpluggerd");
        vm.Start();
        Host.Run(
            $"timeout 8 socat -u UNIX:{vm.Socket} CREATE:/run/greeting & until [ -s /run/greeting ]; do sleep 0.1; done; rm /run/greeting"
        );
        Host.Run("systemctl kill -s CONT hotpluggerd");

        Host.AwaitJournal("is left alone by cold_plug, as it may have run for");
    }

    [Theory]
    [InlineData("sleep 6")]
    [InlineData("systemctl stop hotpluggerd")]
    [InlineData("systemctl kill -s KILL hotpluggerd")]
    public void A_VM_is_resumed_although_its_device_is_late_or_the_daemon_ends(string meanwhile)
    {
        var vm = new QemuVm(Host, "plain");
        PlugStickFor(vm, $"{Settings}, delay: 600");
        vm.Start();
        Host.AwaitJournal(Waits);

        Host.Run(meanwhile);

        vm.AwaitRunning();
    }

    [Fact]
    public void The_daemon_starts_before_libvirt_and_does_not_wait_for_it()
    {
        Host.Configure("win11: {libvirt: win11, ports: 1-1}");

        Host.Run("systemctl stop libvirtd; systemctl start hotpluggerd libvirtd");

        const string Times =
            "systemctl show -P ActiveEnterTimestampMonotonic hotpluggerd; systemctl show -P InactiveExitTimestampMonotonic libvirtd";
        long[] times = [.. Host.Run(Times).Split('\n').Select(long.Parse)];
        Assert.True(times[0] <= times[1]);
    }

    [Fact]
    [Trait("Length", "long")]
    public void OVMF_reads_a_keyboard_and_finds_a_stick()
    {
        const int Patience = 600;
        var vm = new QemuVm(Host, "uefi") { Boot = Ovmf };
        Usb.Keyboard("2");
        PlugStickFor(vm, "ports: [1-1, 1-2], cold_plug: true");

        vm.Start();

        Host.Await("its shell has started", () => Host.Run($"sleep 3; cat {Serial}").Contains("Shell>"), Patience);
        Assert.Contains("/USB(", Host.Run($"cat {Serial}"));
        Host.Await("its shell echoes a key", () =>
        {
            Usb.Press("q");
            return Host.Run($"cat {Serial}").Split("Shell>")[^1].Contains('q');
        });
    }

    /// <summary>QEMU reads the file after it has made its CPUs, which is also when it resets a GPU.</summary>
    private static void BootsAfterHoldUp(string kind)
    {
        const string Pipe = "/var/tmp/hold-up";
        const string HoldUp = $"name=opt/hold,file={Pipe}";
        Host.Finally($"rm -f {Pipe}");
        Host.Run($"mkfifo -m 666 {Pipe}");
        NestedVm vm = kind switch
        {
            "qmp" => new QemuVm(Host, "plain") { Boot = $"{SeaBios} -fw_cfg {HoldUp}" },
            "proxmox" => new ProxmoxVm(Host) { Boot = $"{SeaBios} -fw_cfg {HoldUp}" }.Configure(ProxmoxVm.Modern),
            _ => new LibvirtDomain(Host, "win11")
            {
                Boot = "",
                MemoryMiB = 32,
                IsConfined = false,
                Devices =
                    $"<controller type='usb' model='qemu-xhci'/><serial type='file'><source path='{Serial}'/></serial>",
                More = $"<qemu:commandline><qemu:arg value='-fw_cfg'/><qemu:arg value='{HoldUp}'/></qemu:commandline>",
            }.Define(),
        };
        PlugStickFor(vm);

        Host.Run($"(exec >{Pipe}; sleep 20; echo) &>/dev/null &");
        (vm as QemuVm)?.Start();
        (vm as ProxmoxVm)?.Start(ProxmoxVm.Xhci);
        (vm as LibvirtDomain)?.Start();

        AwaitBoot();
        Assert.Contains(Waits, Host.Journal());
    }

    private static void PlugStickFor(NestedVm vm, string settings = Settings)
    {
        // mov dx, 0x3f8; mov al, 'O'; out dx, al; mov al, 'K'; out dx, al; cli; hlt
        byte[] sector = new byte[512];
        Convert.FromHexString("baf803b04feeb04beefaf4").CopyTo(sector, 0);
        Convert.FromHexString("55aa").CopyTo(sector, 510);
        Usb.Stick("1", sector);
        Usb.AwaitDrivers("2-1", "usb-storage");
        Host.StartDaemon(vm.With(settings));
        Host.AwaitJournal($"{vm.Name} is not running");
    }

    private static void AwaitBoot() =>
        Host.Await("what the stick's boot sector prints", "OK", () => Host.Run($"cat {Serial}"));
}
