using Hotplugger.Vms.Proxmox;

namespace Hotplugger.Tests.Vms;

public sealed class ProxmoxConfigTests
{
    private static readonly ProxmoxConfig Config = new(
        100,
        """
        #lock: a remark
        usb0: host=046d:c52b,usb3=1
        usb1: 1-2.3
        usb4: spice

        [PENDING]
        usb6: host=1-4

        [monday]
        lock: snapshot
        usb2: host=1-5
        """
    );

    [Fact]
    public void Pending_entries_count_and_those_of_snapshots_do_not()
    {
        Assert.Null(Config.Lock);
        Assert.Equal([1, 2, 5, 7], Config.Policy.KeptFree.Select(address => address.Port));
        Assert.Contains("qm set 100 --usb2 spice", Config.Policy.Remedies.AddController);
    }

    [Theory]
    [InlineData("1-9", "046d:c52b", "entry 'usb0: host=046d:c52b,usb3=1'")]
    [InlineData("1-2.3", "1111:2222", "entry 'usb1: 1-2.3'")]
    [InlineData("1-5", "1111:2222", null)]
    public void An_entry_competes_by_id_or_by_port(string port, string id, string? name)
    {
        var device = Make.Device(port) with { Id = id };
        Assert.Equal(name, Config.OwnPassthrough().SingleOrDefault(entry => entry.Fits(device))?.Name);
    }
}
