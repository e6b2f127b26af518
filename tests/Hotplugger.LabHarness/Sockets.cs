using System.Text.Json.Nodes;

namespace Hotplugger.LabHarness;

/// <summary>
/// The lab host's twelve USB 3 sockets. Socket N is port 1-N, and 2-N at SuperSpeed; "N.M" is behind a hub.
/// </summary>
internal sealed class Sockets(LabHost lab)
{
    public const string Devices = "/sys/bus/usb/devices";

    private const string GadgetFolder = "/sys/kernel/config/usb_gadget/lab";

    private readonly Dictionary<string, string> _plugged = [];
    private readonly List<MadeUpDevice> _madeUp = [];
    private int _lastId;

    public static string StableName(string socket) =>
        $"{(Machine.IsArm ? "platform-4010000000.pcie-" : "")}pci-0000:00:14.0-usbv2-0:{socket}";

    public void Keyboard(string socket, string? serial = null) =>
        Plug(socket, "usb-kbd", serial is null ? [] : new() { ["serial"] = serial });

    public void Mouse(string socket) => Plug(socket, "usb-mouse", []);

    /// <summary>12 Mb/s.</summary>
    public void SlowMouse(string socket) => Plug(socket, "usb-mouse", new() { ["usb_version"] = 1 });

    /// <summary>12 Mb/s, with two interfaces.</summary>
    public void Speaker(string socket) => Plug(socket, "usb-audio", new() { ["audiodev"] = "sound" });

    /// <summary>12 Mb/s, with two configurations.</summary>
    public void NetworkCard(string socket)
    {
        // Two drivers fit it, and the one that is loaded first gets it.
        lab.Run("modprobe cdc_ether");
        string wire = $"wire{++_lastId}";
        lab.Machine.Qmp(
            "netdev_add",
            new()
            {
                ["type"] = "hubport",
                ["id"] = wire,
                ["hubid"] = 0,
            }
        );
        Plug(socket, "usb-net", new() { ["netdev"] = wire });
    }

    public void CardReader(string socket) => Plug(socket, "usb-ccid", []);

    /// <summary>Presses keys together and releases them, on the keyboard that was plugged in last.</summary>
    public void Press(params string[] names)
    {
        var keys = new JsonArray([.. names.Select(name => new JsonObject { ["type"] = "qcode", ["data"] = name })]);
        lab.Machine.Qmp("send-key", new() { ["keys"] = keys, ["hold-time"] = 20 });
    }

    /// <summary>The path of a device's node, such as /dev/bus/usb/001/002. Unlike devnum, its minor number outlasts a reset.</summary>
    public string Node(string device) =>
        lab.Run(
            $"cd {Devices}/{device}; IFS=: read -r _ minor <dev; printf /dev/bus/usb/%03d/%03d $(<busnum) $((minor % 128 + 1))"
        );

    /// <summary>Resets a device as usbreset does, with USBDEVFS_RESET.</summary>
    public void Reset(string device) =>
        lab.Run($"perl -e 'open F, \"+<\", shift or die $!; ioctl F, 0x5514, 0 or die $!' {Node(device)}");

    public void Hub(string socket) => Plug(socket, "usb-hub", []);

    public void HubThatSwitchesPower(string socket) => Plug(socket, "usb-hub", new() { ["port-power"] = true });

    /// <summary>5 Gb/s, unless it is behind a hub.</summary>
    public void Stick(string socket, string firstBytes = "") =>
        Plug(socket, "usb-storage", new() { ["drive"] = AddDisk(firstBytes) });

    /// <summary>5 Gb/s.</summary>
    public void Stick(string socket, byte[] firstBytes) =>
        Plug(socket, "usb-storage", new() { ["drive"] = AddDisk(firstBytes) });

    /// <summary>On port 3-1, of a controller that keeps its state in a sleep, as most real ones do.</summary>
    public void StickOnEhci()
    {
        AddCard(new() { ["driver"] = "usb-ehci", ["id"] = "ehci" });
        lab.Machine.Qmp(
            "device_add",
            new()
            {
                ["driver"] = "usb-storage",
                ["bus"] = "ehci.0",
                ["drive"] = AddDisk(""),
            }
        );
    }

    /// <summary>On port 3-2, beside the stick of <see cref="StickOnEhci"/>.</summary>
    public void KeyboardOnEhci() => lab.Machine.Qmp("device_add", new() { ["driver"] = "usb-kbd", ["bus"] = "ehci.0" });

    /// <summary>5 Gb/s, with streams.</summary>
    public void UasDisk(string socket, string firstBytes = "")
    {
        Plug(socket, "usb-uas", []);
        CompleteUasDisk(_plugged[socket], firstBytes);
    }

    /// <summary>On port 4-1, of a controller that has no streams.</summary>
    public void UasDiskWithoutStreams()
    {
        AddCard(
            new()
            {
                ["driver"] = "qemu-xhci",
                ["id"] = "plain",
                ["streams"] = false,
            }
        );
        string id = $"usb{++_lastId}";
        lab.Machine.Qmp(
            "device_add",
            new()
            {
                ["driver"] = "usb-uas",
                ["id"] = id,
                ["bus"] = "plain.0",
                ["port"] = "1",
            }
        );
        CompleteUasDisk(id, "");
    }

    private void AddCard(JsonObject controller)
    {
        controller["bus"] = "card";
        lab.Machine.Qmp("device_add", controller);

        // Switching the slot off ejects the card with its devices.
        lab.Finally("for slot in /sys/bus/pci/slots/*/power; do echo 0 >$slot; done");
    }

    private void CompleteUasDisk(string id, string firstBytes)
    {
        lab.Machine.Qmp(
            "device_add",
            new()
            {
                ["driver"] = "scsi-hd",
                ["bus"] = $"{id}.0",
                ["drive"] = AddDisk(firstBytes),
            }
        );
        lab.Machine.Qmp(
            "qom-set",
            new()
            {
                ["path"] = id,
                ["property"] = "attached",
                ["value"] = true,
            }
        );
    }

    /// <summary>On the usbip controller. Call <see cref="LabHost.PrepareMadeUpDevices"/> first.</summary>
    public MadeUpDevice MadeUp(int port, Shape shape, Habit habit = Habit.None)
    {
        _madeUp.Add(new MadeUpDevice(lab, port, shape, habit));
        return _madeUp[^1];
    }

    /// <summary>A device made by the lab's own kernel, on port 3-1 of a controller of its own.</summary>
    /// <param name="functions">As configfs names them. With none, it has one that no driver fits.</param>
    public void Gadget(string product, params string[] functions)
    {
        string names = functions.Length > 0 ? string.Join(' ', functions) : "Loopback.0";
        lab.Finally(
            $"cd {GadgetFolder}; echo >UDC; (cd configs/c.1; rm {names}); rmdir configs/c.1 functions/* strings/*; cd /; rmdir {GadgetFolder}; rmmod dummy_hcd"
        );
        lab.Run(
            $"""
            modprobe -a dummy_hcd libcomposite; mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
            mkdir {GadgetFolder}; cd {GadgetFolder}; mkdir strings/0x409 configs/c.1
            for name in {names}; do mkdir functions/$name; ln -s functions/$name configs/c.1; done
            echo 0x1d6b >idVendor; echo 0x0104 >idProduct; env printf %s {LabHost.Quote(
                product
            )} >strings/0x409/product; echo dummy_udc.0 >UDC
            """
        );
    }

    public void Unplug(string socket)
    {
        foreach (
            string below in _plugged
                .Keys.Where(other => other.StartsWith(socket + '.', StringComparison.Ordinal))
                .ToList()
        )
        {
            _plugged.Remove(below);
        }

        _plugged.Remove(socket, out string? id);
        lab.Machine.Qmp("device_del", new() { ["id"] = id });
    }

    public void UnplugAll()
    {
        _madeUp.ForEach(device => device.Dispose());
        _madeUp.Clear();
        foreach (string socket in _plugged.Keys.Where(socket => !socket.Contains('.')).ToList())
        {
            Unplug(socket);
        }

        lab.Await("nothing is plugged in", () => lab.Try($"compgen -G '{Devices}/*-[1-9]*'").Status != 0);
    }

    /// <summary>The drivers of a device's interfaces, each once; "-" stands for none.</summary>
    public string Drivers(string device) =>
        string.Join(
            ' ',
            lab.Run(
                    $$"""
                    for interface in {{Devices}}/{{device}}:*; do
                        if cd -P $interface/driver 2>/dev/null; then echo ${PWD##*/}; elif [ -e $interface ]; then echo -; fi
                    done
                    """
                )
                .Split('\n')
                .Distinct()
        );

    /// <summary>On a held port, a device has no interfaces that could be waited for.</summary>
    public void AwaitEnumerated(string device) =>
        lab.Await($"the kernel has {device}", () => lab.Try($"test -e {Devices}/{device}/driver").Status == 0);

    public void AwaitDrivers(string device, string drivers) =>
        lab.Await($"the drivers of {device}", drivers, () => Drivers(device));

    private string AddDisk(string firstBytes) => AddDisk(System.Text.Encoding.UTF8.GetBytes(firstBytes));

    /// <summary>Returns QEMU's name for it.</summary>
    private string AddDisk(byte[] firstBytes)
    {
        _lastId++;
        string disk = $"disk{_lastId}";
        string path = $"{lab.Machine.Folder}/{disk}";
        File.WriteAllBytes(path, firstBytes);
        using (var file = File.OpenWrite(path))
        {
            file.SetLength(16 << 20);
        }
        lab.Machine.Qmp(
            "blockdev-add",
            new()
            {
                ["driver"] = "file",
                ["node-name"] = disk,
                ["filename"] = path,
            }
        );
        return disk;
    }

    private void Plug(string socket, string driver, JsonObject properties)
    {
        _plugged[socket] = $"usb{++_lastId}";
        properties["driver"] = driver;
        properties["id"] = _plugged[socket];
        properties["bus"] = "host.0";
        properties["port"] = socket;
        lab.Machine.Qmp("device_add", properties);
    }
}
