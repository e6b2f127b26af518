namespace Hotplugger.LabTests;

/// <summary>Making a snapshot harmless must cost its owner nothing.</summary>
public sealed class SnapshotCareTests : LabTest
{
    private const string Folder = "/var/lib/libvirt/qemu/snapshot";
    private const string Harmless = "bus='9991'";

    [Fact]
    public void On_a_full_disk_a_snapshot_stays_listed_and_the_status_says_that_it_is_not_safe_yet()
    {
        Host.Finally($"umount {Folder}");
        Host.Run($"mount --mkdir -t tmpfs -o size=1m none {Folder}");
        var vm = SnapshotWhileStopped("monday");
        Host.Fill(Folder);

        Host.Run("systemctl start hotpluggerd");
        Host.AwaitJournal("is not rewritten while a disk is full");
        Assert.Equal("monday", vm.Virsh("snapshot-list", "--name").Trim());
        Assert.Contains("when its snapshot 'monday' is loaded", Host.Run("hotplugger status"));

        Host.Run($"rm {Folder}/filler");
        Host.Await("the snapshot is harmless", () => vm.Virsh("snapshot-dumpxml", "monday").Contains(Harmless));
        Assert.DoesNotContain("monday", Host.Run("hotplugger status"));
    }

    [Fact]
    public void After_a_rewrite_has_failed_no_other_is_tried_and_the_journals_remedy_brings_the_snapshot_back()
    {
        var vm = SnapshotWhileStopped("monday", "tuesday");
        Host.Finally($"chattr -i {Folder}/win11");
        Host.Run($"chattr +i {Folder}/win11; systemctl start hotpluggerd");

        Host.AwaitJournal("run 'systemctl try-restart libvirtd virtqemud'");
        vm.Pause();
        vm.Resume();
        AwaitQuiet();
        Assert.NotEqual("", vm.Virsh("snapshot-list", "--name").Trim());

        Host.Run($"chattr -i {Folder}/win11; systemctl try-restart libvirtd");
        foreach (string name in (string[])["monday", "tuesday"])
        {
            Host.Await($"{name} is harmless", () => vm.Virsh("snapshot-dumpxml", name).Contains(Harmless));
        }
    }

    [Fact]
    public void A_snapshot_without_memory_is_left_alone()
    {
        var vm = SnapshotWhileStopped("monday");
        TakeExternal(vm, "disks", withMemory: false);
        string before = vm.Virsh("snapshot-dumpxml", "disks");

        Host.Run("systemctl start hotpluggerd");
        Host.Await("the other is harmless", () => vm.Virsh("snapshot-dumpxml", "monday").Contains(Harmless));
        AwaitQuiet();

        Assert.Equal(before, vm.Virsh("snapshot-dumpxml", "disks"));
        Assert.Contains("ua-hp-", before);
        Assert.DoesNotContain("ua-hp-", before.Split("<inactiveDomain")[1]);
    }

    /// <summary>Debian 12's libvirt cannot revert to an external snapshot, nor delete one.</summary>
    [Fact]
    [Trait("Needs", "trixie")]
    public void External_snapshots_are_made_reverted_and_deleted_beside_the_sweep_and_one_without_memory_brings_no_hostdev()
    {
        const int Rounds = 5;
        var vm = SnapshotWhileStopped();
        Host.Run("systemctl start hotpluggerd");

        for (int round = 0; round < Rounds; round++)
        {
            vm.Has("1-1");
            TakeExternal(vm, $"older{round}", withMemory: true);
            TakeExternal(vm, $"newer{round}", withMemory: true);
            vm.Revert($"older{round}");
            vm.Virsh("snapshot-delete", $"newer{round}");
            vm.Virsh("snapshot-delete", $"older{round}");
            Assert.Equal("", vm.Virsh("snapshot-list", "--name").Trim());
        }

        vm.Has("1-1");
        TakeExternal(vm, "disks", withMemory: false);
        Host.Run("systemctl stop hotpluggerd");
        vm.Virsh("snapshot-revert", "disks --running");
        Assert.DoesNotContain("ua-hp-", vm.Virsh("dumpxml"));
        Assert.DoesNotContain("snapshot", Host.Journal("-p warning -o cat"));
    }

    private static void TakeExternal(LibvirtDomain vm, string name, bool withMemory)
    {
        const string Images = "/var/lib/libvirt/images";
        Host.Finally($"rm -f {Images}/snapshots.* {Images}/{name}.memory");
        vm.Virsh("snapshot-create-as", withMemory ? $"{name} --memspec {Images}/{name}.memory" : $"{name} --disk-only");
    }

    /// <summary>Returns a domain that has a keyboard, and snapshots that no daemon has seen.</summary>
    private static LibvirtDomain SnapshotWhileStopped(params string[] names)
    {
        string devices = $"<controller type='usb' model='qemu-xhci'/>{LibvirtDomain.SnapshotDisk(Host)}";
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false, Devices = devices }
            .Define()
            .Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        vm.Has("1-1");
        Host.Run("systemctl stop hotpluggerd");
        Array.ForEach(names, name => vm.Virsh("snapshot-create-as", name));
        return vm;
    }
}
