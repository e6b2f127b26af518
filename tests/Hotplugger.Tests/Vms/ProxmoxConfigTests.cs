using Hotplugger.Vms.Proxmox;

namespace Hotplugger.Tests.Vms;

public sealed class ProxmoxConfigTests
{
    private const string Mappings = """
        stick
        	description map node=here,id=9999:9999
        	map id=0781:5581,node=there
        	map node=here,id=0781:5583,path=1-7

        pad
        	map id=045e:028e,node=here
        """;

    private static readonly ProxmoxConfig Config = new ProxmoxConfig(
        100,
        """
        #lock: a remark
        ostype: l26
        boot: order=usb1;scsi0
        usb0: host=046d:c52b,usb3=1
        usb1: 1-2.3
        usb3: host=99-1
        usb4: spice
        usb7: mapping=stick
        usb8: usb3=1,mapping=pad

        [PENDING]
        usb6: host=1-4

        [monday]
        lock: snapshot
        usb2: host=1-5
        """
    ).With(new UsbMappings(Mappings, "here"));

    [Fact]
    public void Pending_entries_count_and_those_of_snapshots_do_not()
    {
        Assert.Null(Config.Lock);
        Assert.Equal([1, 2, 4, 5, 7, 8, 9], Config.Policy.KeptFree.Select(address => address.Port));
        Assert.Contains("'qm set 100 --usb2 host=99-1'", Config.Policy.Remedies.AddController);
    }

    [Theory]
    [InlineData("1-9", "046d:c52b", "entry 'usb0: host=046d:c52b,usb3=1'")]
    [InlineData("1-2.3", "1111:2222", "entry 'usb1: 1-2.3'")]
    [InlineData("1-5", "1111:2222", null)]
    [InlineData("99-1", "1111:2222", null)]
    [InlineData("1-7", "1111:2222", "entry 'usb7: mapping=stick'")]
    [InlineData("1-8", "0781:5583", null)]
    [InlineData("1-8", "0781:5581", null)]
    [InlineData("1-8", "045e:028e", "entry 'usb8: usb3=1,mapping=pad'")]
    public void An_entry_competes_by_id_by_port_or_by_its_mapping(string port, string id, string? name)
    {
        var device = Make.Device(port) with { Id = id };
        var entries = new ProxmoxAdvice(Config).OwnPassthrough();
        Assert.Equal(name, entries.SingleOrDefault(entry => entry.Fits(device))?.Name);
    }

    [Fact]
    public void Only_the_entry_that_the_VM_boots_from_is_said_to_be_that()
    {
        var entries = new ProxmoxAdvice(Config).OwnPassthrough();
        var boot = Assert.Single(entries, entry => entry.Remedy.Contains("boots from"));
        Assert.Matches("usb1: .*cold_plug.*--usb1 host=99-1", boot.Name + boot.Remedy);
    }

    [Theory]
    [InlineData("ostype: l26", true)]
    [InlineData("ostype: l26\nmachine: q35", true)]
    [InlineData("ostype: l26\nmachine: pc-i440fx-7.0", false)]
    [InlineData("ostype: win11\nmachine: pc-q35-7.1", true)]
    [InlineData("ostype: win11\nmachine: type=pc-q35-10.0+pve1,viommu=intel", true)]
    [InlineData("ostype: win10\nmachine: pc-q35-6.2", false)]
    [InlineData("ostype: win10", false)]
    [InlineData("ostype: win10\nmeta: creation-qemu=9.2.0,ctime=1", true)]
    [InlineData("ostype: win7\nmachine: pc-q35-8.1", false)]
    [InlineData("ostype: other", false)]
    [InlineData("", false)]
    public void The_remedy_for_no_controller_fits_the_VMs_system_and_machine(string text, bool isModern)
    {
        string expected = isModern
            ? "--usb0 host=99-1', which adds an xHCI at once"
            : "--usb0 host=99-1,usb3=1', which";
        Assert.Contains(expected, new ProxmoxConfig(100, text).Policy.Remedies.AddController);
    }

    [Theory]
    [InlineData("ostype: l26", "usb0: host=99-99")]
    [InlineData("ostype: l26\nusb0: spice\n[PENDING]\nusb1: host=1-2", "usb3: host=99-99")]
    [InlineData("ostype: win10", "usb0: host=99-99,usb3=1")]
    [InlineData("ostype: win7", "usb0: host=99-99")]
    [InlineData("ostype: win7\nusb0: spice,usb3=1", "usb1: host=99-99,usb3=1")]
    [InlineData("ostype: win10\nusb0: spice,usb3=1\nusb1: spice,usb3=1\nusb2: spice,usb3=1", "usb3: host=99-99")]
    [InlineData("usb0: spice\nusb1: spice\nusb2: spice\nusb3: spice\nusb4: spice", null)]
    [InlineData("ostype: l26\nargs: -device qemu-xhci,id=xhci", null)]
    [InlineData("ostype: l26\nargs: -device '{\"driver\": \"qemu-xhci\", \"id\": \"xhci\"}'", null)]
    [InlineData("ostype: l26\nargs: -device qemu-xhci,id=xhci-2", "usb0: host=99-99")]
    public void The_next_spare_never_fails_a_start_nor_needs_a_driver_that_the_guest_lacks(
        string text,
        string? expected
    )
    {
        var entry = NextSpare.For(new ProxmoxConfig(100, text), [ProxmoxConfig.AddressOf(2)], out string? obstacle);

        Assert.Equal(expected, entry is null ? null : $"{entry.Key}: {entry.Value}");
        Assert.Equal(expected is null, obstacle is not null);
    }

    [Fact]
    public void Only_an_entry_with_our_port_that_nobody_has_changed_is_ours()
    {
        var config = new ProxmoxConfig(
            100,
            "usb0: host=99-1\nusb1: host=99-99\nusb2: host=99-99\nusb3: host=99-99\n\n[PENDING]\ndelete: usb2\nusb3: host=1-2\nusb4: host=99-99"
        );

        Assert.Equal(["usb1", "usb4"], config.OurEntries.Select(entry => entry.Key));
    }

    [Theory]
    [InlineData("usb0: host=99-99", false)]
    [InlineData("[PENDING]\nusb0: host=99-99", true)]
    [InlineData("[monday]\nusb0: host=99-99", true)]
    public void A_spare_counts_only_by_an_entry_that_a_save_would_keep(string text, bool isDropped) =>
        Assert.Equal(isDropped, new ProxmoxConfig(100, text).HasDropped(new(new("xhci.0", 1), "usb0", "99", null)));

    [Theory]
    [InlineData("", true)]
    [InlineData("hotplug: 1", true)]
    [InlineData("hotplug: disk,usb", true)]
    [InlineData("hotplug: 0", false)]
    [InlineData("hotplug: disk,network", false)]
    public void A_controller_is_promised_at_once_only_where_USB_is_hot_plugged(string setting, bool isAtOnce)
    {
        var advice = new ProxmoxAdvice(new ProxmoxConfig(100, $"ostype: l26\n{setting}"));

        Assert.Equal(isAtOnce, advice.Remedies.AddController.Contains("at once"));
    }

    [Theory]
    [InlineData("pve-qemu-kvm_6.1.0", false)]
    [InlineData("pve-qemu-kvm_8.1.5-6", false)]
    [InlineData("pve-qemu-kvm_9.2.0-6", false)]
    [InlineData("pve-qemu-kvm_9.2.0-7", true)]
    [InlineData("pve-qemu-kvm_10.0.2-3", false)]
    [InlineData("pve-qemu-kvm_10.0.2-4", true)]
    [InlineData("pve-qemu-kvm_11.0.0-2", true)]
    [InlineData("Debian 1:7.2", true)]
    public void The_blocker_is_counted_on_only_with_a_build_that_obeys_it(string package, bool obeys) =>
        Assert.Equal(obeys, ProxmoxBuild.ObeysBlockers(package));
}
