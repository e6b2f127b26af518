namespace Hotplugger.LabTests;

/// <summary>A Linux guest is the judge: keys come out of its input device, and what it writes to a stick reads back.</summary>
public abstract class UseTests : LabTest
{
    private protected UseTests(SharedGuest shared) => Guest = shared.Guest;

    private protected LinuxGuest Guest { get; }

    private protected NestedVm Vm => Guest.Vm;

    [Fact]
    public void Keys_arrive_again_after_the_keyboard_is_reset_on_the_host()
    {
        StartWithKeyboard("ports: 1-1");

        Usb.Reset("1-1");

        Guest.AwaitKey();
        Assert.Equal("attached", Host.StatusOf("1-1").State);
    }

    [Fact]
    public void Keys_arrive_and_a_disk_stays_mounted_after_a_sleep_with_and_without_reserve()
    {
        var disk = new MountedDisk(Guest);
        Usb.Stick("2");
        MountedDisk.Format(Host);
        StartWithKeyboard("ports: [1-1, 1-2]");
        disk.Mount();

        foreach (string reserve in new[] { "never", "running" })
        {
            Host.Reload(Vm.With($"ports: [1-1, 1-2], reserve: {reserve}"));
            Host.Run("dmesg -C");
            Host.Sleep();

            Guest.AwaitKey();
            Assert.True(disk.Works());
            Assert.Equal(0, LabHost.CountBindings(Host.Run("dmesg")));
        }
        Assert.DoesNotContain("mount it again", Host.Journal());
    }

    [Fact]
    [Trait("Length", "long")]
    public void Pcscd_does_not_get_the_card_reader_of_a_paused_VM()
    {
        Host.StartDaemon(Vm.With("ports: 1-1"));
        Host.Finally("systemctl stop pcscd.socket pcscd");
        WhilePaused(() =>
        {
            Usb.CardReader("1");
            Host.AwaitJournal("Attached");
            Host.Run("systemctl start pcscd");
            Host.Await("pcscd has tried", () => PcscdLog().Contains("Can't claim interface"), seconds: 30);
        });

        Guest.AwaitConfigured("QEMU USB CCID");
        Assert.Equal(1, Count(Host.Journal(), "Attached"));
    }

    private protected void StartWithKeyboard(string settings)
    {
        Host.StartDaemon(Vm.With(settings));
        Usb.Keyboard("1");
        Guest.AwaitKey();
    }

    /// <summary>Resumes it whatever happens, as the next test has the same guest.</summary>
    private protected void WhilePaused(Action act)
    {
        Vm.Pause();
        try
        {
            act();
        }
        finally
        {
            Vm.Resume();
        }
    }

    private static string PcscdLog() => Host.Run($"journalctl -q -u pcscd -o cat --since {Host.Since}");
}

[Trait("Lab", "second")]
public sealed class QemuUseTests(QemuGuest shared) : UseTests(shared), IClassFixture<QemuGuest>
{
    [Fact]
    public void Keys_arrive_from_a_device_that_forgets_its_configuration_as_with_QEMUs_own_passthrough()
    {
        Host.PrepareMadeUpDevices();
        var keyboard = Usb.MadeUp(1, Shapes.Keyboard, Habit.ForgetsItsConfiguration);
        Usb.AwaitDrivers(keyboard.Name, "usbhid");
        string node = Usb.Node(keyboard.Name);
        Host.Run($"udevadm settle; chown alice {node}");
        Vm.Monitor("device_add usb-host,id=own,hostbus=3,hostport=1");
        Guest.AwaitKey(keyboard);
        Vm.Monitor("device_del own");
        Host.Run($"chown root {node}");

        Host.StartDaemon(Vm.With($"ports: {keyboard.Name}"));
        Guest.AwaitKey(keyboard);
        string guestPort = Vm.GuestPortOf(keyboard.Name);

        // A guest that is still setting the keyboard up would claim it again after the reset, and need no mending.
        WhilePaused(() =>
        {
            keyboard.Reconnect();
            Host.Await("it is attached anew", 2, () => Count(Host.Journal(), "Attached"));
            ResetWhenQuiet(keyboard.Name);
            Host.Await("it is mended", 3, () => Count(Host.Journal(), "Attached"));
        });
        Guest.AwaitKey(keyboard);
        Assert.Equal(guestPort, Vm.GuestPortOf(keyboard.Name));
    }

    [Fact]
    [Trait("Length", "long")]
    public void After_a_sleep_a_device_that_cannot_be_mended_goes_to_the_host_and_the_others_work()
    {
        Host.StartDaemon(Vm.With("ports: [1-1, 1-2, 1-3]"));
        Usb.Keyboard("3");
        Guest.AwaitKey();
        Usb.Keyboard("1");
        Usb.Stick("2", "holiday");
        Guest.AwaitStick("holiday");
        Host.AwaitState("1-1", "attached");

        // From now on, QEMU is handed a descriptor that is no USB device.
        string node = Usb.Node("1-3");
        Host.Finally($"rm -f {node} {node}.real");
        Host.Run($"mv {node} {node}.real; mknod {node} c 1 3");
        Host.Sleep();
        Guest.AwaitKey();
        Guest.AwaitStick("holiday");
        Host.AwaitJournal("6 attempts failed");
        Assert.Contains("QEMU says", Host.StatusOf("1-3").Reason);
        Usb.AwaitDrivers("1-3", "usbhid");
    }

    [Fact]
    [Trait("Length", "long")]
    public void Replug_gives_the_guest_a_fresh_plug_and_returns_when_it_is_back()
    {
        StartWithKeyboard("ports: [1-1, 1-2]");
        // The device is stuck inside the guest: its driver is gone.
        Guest.Run("cd /sys/bus/usb/drivers/usbhid; echo *:1.0 >unbind");

        Assert.Contains("attached", Host.Run("hotplugger replug 1-1"));

        // Failed attaches of other tests have left this QEMU descriptors of devices that are gone.
        Assert.Contains("1-1", Vm.Open().Split(' '));
        Guest.AwaitKey();
        var (status, output) = Host.Try("hotplugger replug 1-2");
        Assert.Equal(1, status);
        Assert.Contains("nothing is plugged into", output);
    }

    [Fact]
    [Trait("Length", "long")]
    public void Resets_by_the_guest_itself_cause_no_replug()
    {
        StartWithKeyboard("ports: 1-1, guest_reset: on");

        Guest.Run("cd /sys/bus/pci/drivers/xhci_hcd; slot=$(echo 0000:*); echo $slot >unbind; echo $slot >bind");

        Guest.AwaitKey();
        Assert.Equal(1, Count(Host.Journal(), "Attached"));
    }
}

[Trait("Length", "long")]
public sealed class LibvirtUseTests(LibvirtGuest shared) : UseTests(shared), IClassFixture<LibvirtGuest>;
