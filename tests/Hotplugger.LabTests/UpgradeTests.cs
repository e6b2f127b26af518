using System.Text.Json.Nodes;

namespace Hotplugger.LabTests;

/// <summary>From each release's own package to this one.</summary>
public sealed class UpgradeTests : LabTest
{
    private const string Hook = "/etc/hotplugger/hooks.d/record";
    private const string AttachedId = "MESSAGE_ID=7c1f0e5ab3d94c62a8e4f19b60d30003";

    public static TheoryData<string> Releases => [.. Commits];

    public static TheoryData<string> EarlierReleases => [.. Commits[..^1]];

    /// <summary>The oldest first.</summary>
    private static string[] Commits =>
        [.. LabHost.Required("LAB_RELEASED_DEBS").Split('\n').Select(path => Path.GetFileNameWithoutExtension(path))];

    [Theory]
    [MemberData(nameof(Releases))]
    public void No_guest_sees_a_replug_and_a_manual_move_stays_in_force(string release)
    {
        Install(release);
        var plain = StartVm("plain");
        var domain = new LibvirtDomain(Host, "win11") { IsConfined = false, More = LibvirtDomain.Traced }
            .Define()
            .Start();
        Host.StartDaemon(plain.With("ports: [1-1, 1-2, 1-3], reserve: running"), domain.With("ports: 1-4"));
        Host.Run("hotplugger attach 1-1 win11");
        Usb.Keyboard("1");
        Usb.Stick("3");
        plain.Has("2-3");
        Usb.Mouse("2");
        plain.Has("1-2", "2-3");
        domain.Has("1-1");
        string sticksPort = plain.GuestPortOf("2-3");

        Upgrade();

        Host.Await("the new daemon has claimed the devices", "1-2 2-3 1-1", () =>
            $"{plain.Claimed()} {domain.Claimed()}"
        );
        Assert.Contains("given to win11 by hand", Host.Run("hotplugger status 1-1"));
        Assert.Equal((2, 1), (plain.Attaches, domain.Attaches));
        Assert.DoesNotContain("Detached", Host.Journal());
        Assert.Contains("hotplugger-sleep.service", Host.Run("systemctl show -P Wants sleep.target"));

        Usb.Unplug("3");
        plain.Has("1-2");
        Usb.Stick("3");
        plain.Has("1-2", "2-3");
        Assert.Equal(sticksPort, plain.GuestPortOf("2-3"));
    }

    [Fact]
    public void Hooks_and_the_journal_get_every_variable_and_field_as_in_the_last_release() =>
        CompareHooksAndJournalWith(Commits[^1]);

    [Theory]
    [MemberData(nameof(EarlierReleases))]
    [Trait("Length", "long")]
    public void Hooks_and_the_journal_get_every_variable_and_field_as_in_each_earlier_release(string release) =>
        CompareHooksAndJournalWith(release);

    [Theory]
    [MemberData(nameof(Releases))]
    [Trait("Length", "long")]
    public void Saved_states_of_a_release_become_harmless_and_its_Proxmox_VM_is_protected(string release)
    {
        Install(release);
        string devices = $"<controller type='usb' model='qemu-xhci'/>{LibvirtDomain.SnapshotDisk(Host)}";
        var domain = new LibvirtDomain(Host, "win11") { IsConfined = false, Devices = devices }
            .Define()
            .Start();
        var home = new ProxmoxVm(Host).Configure("usb0: spice").Start(ProxmoxVm.Xhci);

        // The first release reaches no Proxmox VM.
        string[] vms = release == "56db541" ? [] : [home.With("ports: 1-2")];
        Host.StartDaemon([domain.With("ports: 1-1"), .. vms]);
        Usb.Keyboard("1");
        Usb.Mouse("2");
        domain.Has("1-1");
        domain.Virsh("snapshot-create-as", "monday");
        domain.Virsh("managedsave");

        Upgrade();
        Host.Reload(domain.With("ports: 1-1"), home.With("ports: 1-2"));

        Host.Await("the snapshot is harmless", () => domain.Virsh("snapshot-dumpxml", "monday").Contains("bus='9991'"));
        Assert.Contains("bus='9991'", domain.Virsh("managedsave-dumpxml"));
        domain.Start().Has("1-1");
        domain.Revert("monday").Has("1-1");
        Assert.Contains("run-hotplugger-doctor", home.SaveTo("/var/tmp/state"));
        Assert.Equal(1, home.Attaches);
    }

    private static void CompareHooksAndJournalWith(string release)
    {
        Install(release);
        Host.Write(Hook, "#!/bin/sh\nenv >/run/hook-$ACTION.new; mv /run/hook-$ACTION.new /run/hook-$ACTION\n");
        Host.Run($"chmod 755 {Hook}");
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1", serial: "0012");
        vm.Has("1-1");
        var before = DetachAndAttach();

        Upgrade();

        Assert.Superset(before, DetachAndAttach());
        Assert.Superset(
            new HashSet<string>
            {
                "ACTION=detach",
                "USB_SERIAL=0012",
                "USB_ID=0627:0001",
                "PRIORITY=6",
                "SYSLOG_IDENTIFIER=hotpluggerd",
            },
            before
        );
    }

    private static void Install(string release)
    {
        Host.Finally($"rm -f {Hook} /run/hook-*; dpkg --force-confold -i {LabHost.Package}");
        Host.Run($"dpkg --force-confold -i /share/{release}.deb");
    }

    private static void Upgrade()
    {
        int daemon = Host.DaemonPid;
        Host.Run($"dpkg -i {LabHost.Package}");
        Assert.NotEqual(daemon, Host.DaemonPid);
    }

    /// <summary>The hooks' variables and the journal's fields, each as NAME=value. The message is for people.</summary>
    private static HashSet<string> DetachAndAttach()
    {
        Host.Run("hotplugger detach 1-1; until [ -e /run/hook-detach ]; do sleep 0.1; done; rm -f /run/hook-attach");
        Host.Run("hotplugger reset; until [ -e /run/hook-attach ]; do sleep 0.1; done");
        string[] variables = Host.Run("cat /run/hook-*; rm /run/hook-*; journalctl --sync").Split('\n');
        var entry = JsonNode.Parse(Host.Journal($"-o json {AttachedId}").Split('\n')[^1])?.AsObject() ?? [];
        var fields = entry.Where(field => !field.Key.StartsWith('_') && field.Key != "MESSAGE");
        return [.. variables, .. fields.Select(field => $"{field.Key}={field.Value}")];
    }
}
