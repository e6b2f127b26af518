using System.Text.Json.Nodes;

namespace Hotplugger.LabTests;

/// <summary>What a server's owner and a maintainer are told.</summary>
public sealed class WatchingTests : LabTest
{
    [Fact]
    public void A_required_device_that_vanishes_fails_the_check_and_is_one_warning_and_its_return_is_told()
    {
        var vm = StartWith("ports: 1-1, required: {class: hid}");
        Usb.Keyboard("1");
        vm.Has("1-1");
        Assert.StartsWith("OK", Host.Run("hotplugger status --check"));

        Usb.Unplug("1");
        Host.AwaitJournal("is missing a required device");

        var (status, lines) = Host.Try("hotplugger status --check");
        Assert.Equal(1, status);
        Assert.Matches(@"\Awindows: is missing a required device, \{class: ""hid""\}; last seen \d{4}-.*Z\z", lines);
        Assert.Contains("missing a required", Host.Run("hotplugger status"));
        Assert.Equal(1, Host.Try("hotplugger doctor").Status);
        Assert.Equal(1, Count(Host.Journal("-o cat -p warning"), "required"));
        Usb.Keyboard("1");
        Host.AwaitJournal("has its required device again");
        Assert.StartsWith("OK", Host.Run("hotplugger status --check"));
        Assert.Equal(3, Host.Try("systemctl stop hotpluggerd; hotplugger status --check").Status);
    }

    [Fact]
    public void Hooks_and_the_journal_are_told_why_and_who_asked_and_a_hooks_output_carries_its_VM()
    {
        const string Hook = "/etc/hotplugger/hooks.d/say";
        Host.Finally($"rm {Hook}; gpasswd -d bob hotplugger");
        Host.Write(Hook, "#!/bin/sh\necho $ACTION $REASON >&2");
        Host.Run($"chmod 755 {Hook}; usermod -aG hotplugger bob");
        var vm = StartWith("ports: 1-1");

        Usb.Keyboard("1");
        Host.AwaitJournal("say: attach plugged");
        Host.Run("setpriv --reuid bob --regid bob --init-groups hotplugger detach 1-1; hotplugger reset");
        vm.Kill();
        Host.AwaitJournal("say: detach vm-stopped");

        Assert.Equal(
            "say: attach plugged\nsay: detach user\nsay: attach user\nsay: detach vm-stopped",
            Host.Journal("-o cat VM=windows | grep ^say")
        );
        Assert.Contains("from windows: 'detach' was asked for by bob", Host.Journal());
    }

    [Fact]
    public void A_report_has_nothing_private_and_replays_to_the_same_sockets_and_owners()
    {
        Host.Finally("echo lab >/proc/sys/kernel/hostname");
        Host.Run("echo planted-tower >/proc/sys/kernel/hostname");
        var other = StartVm("other");
        var vm = StartVm("planted-tower-games");
        Host.StartDaemon(vm.With("ports: [1-1, 1-2], user: alice"), other.With("devices: {serial: 'PLANTED7*'}"));
        Usb.Hub("1");
        Usb.Keyboard("1.1", serial: "PLANTED7781");
        Usb.Keyboard("1.2", serial: "PLANTED9000");
        Usb.Stick("2");
        Usb.Mouse("3");
        other.Has("1-1.1");
        vm.Has("1-1.2", "2-2");

        string text = Host.Run("hotplugger report | tee /run/report.json");

        Assert.DoesNotMatch("(?i)planted|alice", text);
        var report = JsonNode.Parse(text);
        Assert.Equal(
            ["hotplugger", "commit", "runtime", "system", "kernel", "systemd", "qemu", "libvirt", "security"],
            report?["versions"]?.AsObject().Select(version => version.Key)
        );
        Assert.Equal("xhci.0", (string?)report?["vms"]?[0]?["controllers"]?[0]?["name"]);
        Assert.Contains("Attached QEMU USB Keyboard", $"{report?["journal"]}");
        Assert.Equal(
            SocketsAndOwners("hotplugger ports").Replace("planted-tower", "machine-1"),
            SocketsAndOwners("hotplugger ports --report /run/report.json")
        );
    }

    [Fact]
    public void A_reports_device_can_be_plugged_into_the_lab_again()
    {
        Host.PrepareMadeUpDevices();
        var original = Usb.MadeUp(1, Shapes.LitKeyboard);
        AwaitBothReportDescriptors(original);
        var shape = ReportedShape.Read(Host.Run("hotplugger report"), original.Name);
        var vm = StartWith("ports: []");

        var copy = Usb.MadeUp(2, shape);

        AwaitBothReportDescriptors(copy);
        Assert.Equal(DescriptorsOf(original), DescriptorsOf(copy));
        Host.Run($"hotplugger attach {copy.Name} {vm.Name}");
        vm.Has(copy.Name);
    }

    private static void AwaitBothReportDescriptors(MadeUpDevice device) =>
        Host.Await("both interfaces have their driver", () =>
            Host.Try($"ls {Sockets.Devices}/{device.Name}/*:*/*/hidraw | grep -c ^hidraw").Output == "2"
        );

    private static string DescriptorsOf(MadeUpDevice device) =>
        Host.Run($"cd {Sockets.Devices}/{device.Name}; cat descriptors product *:*/*/report_descriptor | od -An -tx1");

    private static string SocketsAndOwners(string command) =>
        Host.Run($"{command} --json | grep -E '\"(name|kernel|owner|unpaired)\"'");
}
