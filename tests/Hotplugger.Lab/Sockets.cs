using System.Text.Json.Nodes;

namespace Hotplugger.Lab;

/// <summary>
/// The lab host's twelve USB 3 sockets. Socket N is port 1-N, and 2-N at SuperSpeed; "N.M" is behind a hub.
/// </summary>
internal sealed class Sockets(LabHost lab)
{
    public const string Devices = "/sys/bus/usb/devices";

    private readonly Dictionary<string, string> _plugged = [];
    private int _lastId;

    public static string StableName(string socket) => $"pci-0000:00:14.0-usbv2-0:{socket}";

    public void Keyboard(string socket, string? serial = null) => Plug(socket, "usb-kbd", serial is null ? [] : new() { ["serial"] = serial });

    public void Mouse(string socket) => Plug(socket, "usb-mouse", []);

    /// <summary>12 Mb/s.</summary>
    public void SlowMouse(string socket) => Plug(socket, "usb-mouse", new() { ["usb_version"] = 1 });

    /// <summary>12 Mb/s, with two interfaces. The lab has no driver for it.</summary>
    public void Speaker(string socket) => Plug(socket, "usb-audio", new() { ["audiodev"] = "sound" });

    /// <summary>12 Mb/s, with two configurations.</summary>
    public void NetworkCard(string socket)
    {
        // Two drivers fit it, and the one that is loaded first gets it.
        lab.Run("modprobe cdc_ether");
        string wire = $"wire{++_lastId}";
        lab.Machine.Qmp("netdev_add", new() { ["type"] = "hubport", ["id"] = wire, ["hubid"] = 0 });
        Plug(socket, "usb-net", new() { ["netdev"] = wire });
    }

    public void Hub(string socket) => Plug(socket, "usb-hub", []);

    /// <summary>5 Gb/s, unless it is behind a hub.</summary>
    public void Stick(string socket, string firstBytes = "")
    {
        string disk = $"disk{++_lastId}", path = $"{lab.Machine.Share}/../{disk}";
        File.WriteAllText(path, firstBytes);
        using (var file = File.OpenWrite(path)) file.SetLength(16 << 20);
        lab.Machine.Qmp("blockdev-add", new() { ["driver"] = "file", ["node-name"] = disk, ["filename"] = path });
        Plug(socket, "usb-storage", new() { ["drive"] = disk });
    }

    /// <summary>A device made by the lab's own kernel, on port 3-1 of a controller of its own.</summary>
    public void Gadget(string product)
    {
        const string Gadget = "/sys/kernel/config/usb_gadget/lab";
        lab.Finally($"cd {Gadget}; echo >UDC; rm configs/c.1/Loopback.0; rmdir configs/c.1 functions/* strings/*; cd /; rmdir {Gadget}; rmmod dummy_hcd");
        lab.Run($"""
            modprobe -a dummy_hcd libcomposite; mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
            mkdir {Gadget}; cd {Gadget}; mkdir strings/0x409 configs/c.1 functions/Loopback.0; ln -s functions/Loopback.0 configs/c.1
            echo 0x1d6b >idVendor; echo 0x0104 >idProduct; env printf %s {LabHost.Quote(product)} >strings/0x409/product; echo dummy_udc.0 >UDC
            """);
    }

    public void Unplug(string socket)
    {
        foreach (string below in _plugged.Keys.Where(other => other.StartsWith(socket + '.', StringComparison.Ordinal)).ToList()) _plugged.Remove(below);
        _plugged.Remove(socket, out string? id);
        lab.Machine.Qmp("device_del", new() { ["id"] = id });
    }

    public void UnplugAll()
    {
        foreach (string socket in _plugged.Keys.Where(socket => !socket.Contains('.')).ToList()) Unplug(socket);
        lab.Await("nothing is plugged in", () => lab.Try($"compgen -G '{Devices}/*-[1-9]*'").Status != 0);
    }

    /// <summary>The drivers of a device's interfaces, each once; "-" stands for none.</summary>
    public string Drivers(string device) => string.Join(' ', lab.Run($$"""
        for interface in {{Devices}}/{{device}}:*; do
            if cd -P $interface/driver 2>/dev/null; then echo ${PWD##*/}; elif [ -e $interface ]; then echo -; fi
        done
        """).Split('\n').Distinct());

    public void AwaitDrivers(string device, string drivers) => lab.Await($"the drivers of {device}", drivers, () => Drivers(device));

    private void Plug(string socket, string driver, JsonObject properties)
    {
        string id = _plugged[socket] = $"usb{++_lastId}";
        (properties["driver"], properties["id"], properties["bus"], properties["port"]) = (driver, id, "host.0", socket);
        lab.Machine.Qmp("device_add", properties);
    }
}
