namespace Hotplugger.LabTests;

/// <summary>Whatever is stuck, the rest goes on.</summary>
public sealed class StuckTests : LabTest
{
    private const int TimedOut = 124;
    private const string Vhci = "/sys/devices/platform/vhci_hcd.0";
    private const string Beside = "platform-vhci_hcd.0-usbv2-0:2";

    /// <summary>Plugs in a device whose cable is a socket pair that nobody reads.</summary>
    private const string MuteDevice = $$"""
        socketpair NEAR, FAR, 1, 1, 0 or die $!;
        open F, ">", "{{Vhci}}/attach" or die $!;
        print F "0 ", fileno NEAR, " 65538 3";
        close F or die $!;
        sleep;
        """;

    [Fact]
    public void A_device_that_never_answers_beside_a_reserved_port_holds_up_only_that_port()
    {
        Host.PrepareMadeUpDevices();
        Host.Finally("rm -r /run/systemd/system/hotpluggerd.service.d; systemctl daemon-reload");
        Host.Run(
            @"mkdir -p /run/systemd/system/hotpluggerd.service.d; printf '[Service]\nWatchdogSec=6' >$_/quick.conf; systemctl daemon-reload"
        );
        var vm = StartWith($"ports: [1-1, {Beside}, platform-vhci_hcd.0-usbv2-0:3], reserve: always");
        int daemon = Host.DaemonPid;

        // For its first device, QEMU reads every device of the host, and would itself wait for the hub.
        Usb.Mouse("1");
        vm.Has("1-1");
        Host.Finally($"systemctl stop mute; {AwaitHubScript}");
        Host.Run($"systemd-run -q --collect -u mute perl -e {LabHost.Quote(MuteDevice)}");
        Host.Await("the kernel has locked the hub", IsHubLocked);

        Host.Reload(vm.With("ports: [1-1, 1-2, platform-vhci_hcd.0-usbv2-0:3], reserve: always"));
        Usb.Keyboard("2");
        vm.Has("1-1", "1-2");
        Assert.Contains($"{Beside} must wait: the kernel has locked its hub", Host.Run($"hotplugger status {Beside}"));
        Assert.Contains($"{Beside}", Host.Journal("-o cat -p warning"));
        string beat = Host.Run("systemctl show -P WatchdogTimestampMonotonic hotpluggerd");
        Host.Await("the next beat", () => Host.Run("systemctl show -P WatchdogTimestampMonotonic hotpluggerd") != beat);
        Assert.Equal(daemon, Host.DaemonPid);

        Host.Run("systemctl stop hotpluggerd");

        Assert.Equal("success", Host.Run("systemctl show -P Result hotpluggerd"));
        Assert.True(IsHubLocked(), "The kernel gave up on the device before the test was through.");
    }

    [Fact]
    [Trait("Length", "long")]
    public void Domains_that_are_frozen_or_hang_hold_up_no_other()
    {
        const int Hanging = 5;
        List<LibvirtDomain> domains = [.. Enumerable.Range(1, Hanging + 2).Select(StartUnconfined)];
        Host.StartDaemon([.. domains.Select((domain, index) => domain.With($"ports: 1-{index + 1}"))]);
        Host.Await("the daemon has met them all", domains.Count, () => Count(Host.Journal(), "is running"));

        foreach (var domain in domains.Take(Hanging))
        {
            domain.Hang();
        }

        domains[Hanging].Signal("STOP");
        for (int socket = 1; socket <= Hanging + 1; socket++)
        {
            Usb.Mouse($"{socket}");
        }

        Host.AwaitJournal("the VM's process is frozen");
        Host.Await("the attaches hang", Hanging, () =>
            domains.Count(domain => Host.Try($"test -d /proc/{domain.Pid}/root/dev/bus/usb").Status == 0)
        );
        Usb.Keyboard($"{domains.Count}");

        domains[^1].Has($"1-{domains.Count}");
        Assert.Equal(1, Count(Host.Journal(), "Attached"));
    }

    private static string AwaitHubScript => $"cat {Vhci}/usb3/product";

    private static bool IsHubLocked() => Host.Try($"timeout 2 {AwaitHubScript}").Status == TimedOut;

    private static LibvirtDomain StartUnconfined(int number)
    {
        string name = $"domain{number}";
        var domain = new LibvirtDomain(Host, name) { IsConfined = false, More = LibvirtDomain.MonitorFor(name) };
        domain.Define().Start();
        Host.Finally($"kill -KILL {domain.Pid}");
        return domain;
    }
}
