using System.Text.RegularExpressions;

namespace Hotplugger.LabTests;

/// <summary>A saved domain remembers our devices by their numbers on the host.</summary>
public sealed class SavedDomainTests : LabTest
{
    private const string Hook = "/etc/libvirt/hooks/qemu.d/hotplugger";
    private const string Password = "passwd='s3&amp;cret'";

    [Fact]
    [Trait("Length", "long")]
    public void A_domain_is_restored_while_another_has_the_device_that_it_was_saved_with()
    {
        var first = new LibvirtDomain(Host, "first") { IsConfined = false }
            .Define()
            .Start();
        var second = new LibvirtDomain(Host, "second") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(first.With("ports: 1-1"), second.With("ports: 1-1"));
        Usb.Keyboard("1");
        first.Has("1-1");
        first.Virsh("managedsave");
        second.Has("1-1");

        first.Start();

        first.Has();
        second.Has("1-1");
        Assert.Equal(1, Count(Host.Journal(), "to second"));
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_restore_does_not_open_a_twin_that_has_taken_the_saved_number()
    {
        var vm = new LibvirtDomain(Host, "win11").Define().Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        string node = PlugKeyboardAsFirstDevice("1");
        vm.Has("1-1");
        vm.Virsh("save", "/var/tmp/saved");
        Host.Run("systemctl stop hotpluggerd");
        Usb.Unplug("1");
        Assert.Equal(node, PlugKeyboardAsFirstDevice("2"));
        Usb.AwaitDrivers("1-2", "usbhid");

        Host.Run("virsh -q restore /var/tmp/saved; rm /var/tmp/saved");

        Assert.Contains("missing='yes'", vm.Virsh("dumpxml"));
        Assert.Equal("usbhid", Usb.Drivers("1-2"));
    }

    [Fact]
    public void A_domain_that_is_restored_paused_gets_its_devices()
    {
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        vm.Virsh("managedsave", "--paused");
        Usb.Keyboard("1");

        vm.Start().Has("1-1");

        Assert.Equal("paused", vm.Virsh("domstate").Trim());
    }

    [Fact]
    public void A_revert_spares_a_disk_that_the_host_has_mounted_since_and_the_snapshot_keeps_its_secrets()
    {
        var vm = StartWithSnapshots();
        Usb.Stick("2");
        MountedDisk.Format(Host);
        Host.StartDaemon(vm.With("ports: 1-2"));
        vm.Has("2-2");
        Host.Run("systemctl stop hotpluggerd");
        vm.Virsh("snapshot-create-as", "monday 'a <hostdev> & more'");
        string before = vm.Virsh("snapshot-dumpxml", "monday --security-info");

        Host.Run("systemctl start hotpluggerd; hotplugger detach 1-2");
        Host.Finally("umount /mnt");
        Host.Await("the host has mounted the disk", () => Host.Try("mount /dev/sd? /mnt").Status == 0);
        Host.Run("hotplugger reset || true");
        vm.Revert("monday");

        Assert.Equal("usb-storage", Usb.Drivers("2-2"));
        Assert.Contains(Password, before);
        string after = vm.Virsh("snapshot-dumpxml", "monday --security-info");
        Assert.Equal(before, WithoutOurEdits(after));
        Assert.Contains("<qemu:property name='hostbus' type='unsigned' value='99'/>", after);
        Host.AwaitState("2-2", "busy");
        Host.Run("umount /mnt");
        vm.Has("2-2");
    }

    [Fact]
    public void A_revert_just_after_a_device_has_left_strands_none_in_QEMU()
    {
        var vm = StartWithSnapshots();
        var other = new LibvirtDomain(Host, "other") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        vm.Has("1-1");
        vm.Virsh("snapshot-create-as", "monday");
        Host.Await("the snapshot is harmless", () => vm.Virsh("snapshot-dumpxml", "monday").Contains("bus='9991'"));

        // One thread of libvirt handles the events of all QEMUs, so this holds up that of the removal.
        var hook = new HangingHook(Host, other, "release");
        other.Kill();
        hook.AwaitHung("release");
        Host.Run("hotplugger detach 1-1 &>/dev/null &");
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Run($"kill -STOP {Host.DaemonPid}");
        vm.Revert("monday");
        hook.Release("release");
        Host.Await("the other domain", "shut off", () => other.Virsh("domstate").Trim());
        Host.Run($"kill -CONT {Host.DaemonPid}");

        Host.Await("libvirt lists none of ours", () => !vm.Virsh("dumpxml").Contains("<alias name='ua-hp-"));
        vm.Has();
    }

    [Fact]
    public void With_no_hook_a_snapshot_and_a_managed_save_are_made_harmless_as_they_appear()
    {
        Host.Finally($"chmod +x {Hook}");
        Host.Run($"chmod -x {Hook}");
        var vm = StartWithSnapshots();
        var other = StartVm("other");
        Host.StartDaemon(vm.With("ports: 1-1"), other.With("ports: 1-1"));
        Usb.Keyboard("1");
        vm.Has("1-1");

        vm.Virsh("snapshot-create-as", "monday");
        Host.Await("the snapshot is harmless", () => vm.Virsh("snapshot-dumpxml", "monday").Contains("bus='9991'"));
        vm.Virsh("managedsave");
        other.Has("1-1");

        Host.Await("the save is harmless", () => vm.Virsh("managedsave-dumpxml").Contains("bus='9991'"));
        Assert.Contains(Password, vm.Virsh("managedsave-dumpxml", "--security-info"));
        Assert.Equal("monday", vm.Virsh("snapshot-current", "--name").Trim());
        vm.Start().Has();
        other.Has("1-1");
        Assert.Contains("our hook is off", Host.Doctor());
    }

    [Fact]
    public void A_domain_that_has_none_of_our_devices_is_not_tainted_by_a_restore()
    {
        var vm = new LibvirtDomain(Host, "stranger") { IsConfined = false }
            .Define()
            .Start();

        vm.Virsh("managedsave");
        vm.Start();

        Assert.DoesNotContain("tainted: hook", Host.Run($"cat {vm.Trace}"));
    }

    [Fact]
    public void The_doctor_names_a_hostdev_of_ours_in_the_persistent_XML()
    {
        const string Leaked = """
<controller type='usb' model='qemu-xhci'/>
<hostdev type='usb'><source><address bus='1' device='2'/></source><alias name='ua-hp-1-1-2-5f3a'/></hostdev>
""";
        var vm = new LibvirtDomain(Host, "win11") { Devices = Leaked }.Define();
        Host.Configure(vm.With("ports: 1-1"));

        Assert.Matches("ua-hp-1-1-2-5f3a in its persistent XML.*'virsh edit win11'", Host.Doctor());
    }

    private static LibvirtDomain StartWithSnapshots()
    {
        string screen =
            $"<graphics type='vnc' {Password}><listen type='none'/></graphics><video><model type='none'/></video>";
        string devices = $"<controller type='usb' model='qemu-xhci'/>{screen}{LibvirtDomain.SnapshotDisk(Host)}";
        return new LibvirtDomain(Host, "win11") { IsConfined = false, Devices = devices }
            .Define()
            .Start();
    }

    private static string WithoutOurEdits(string xml)
    {
        const string Additions =
            " startupPolicy='optional'|(?<=bus=')999| xmlns:qemu='[^']*'| *<qemu:override>.*</qemu:override>\n";
        return Regex.Replace(xml, Additions, "", RegexOptions.Singleline);
    }

    /// <summary>A controller that is bound anew numbers its devices from 2. Returns the keyboard's node.</summary>
    private static string PlugKeyboardAsFirstDevice(string socket)
    {
        Host.Run("cd /sys/bus/pci/drivers/xhci_hcd; echo 0000:00:14.0 >unbind; echo 0000:00:14.0 >bind");
        Usb.Keyboard(socket);
        Host.Await("the kernel has the keyboard", () => Usb.Drivers($"1-{socket}") != "");
        return Usb.Node($"1-{socket}");
    }
}
