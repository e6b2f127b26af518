// The benchmark's helpers inside the lab.
//   floor                  prints the time of each USB device's "add" event
//   floor qmp SOCKET       does the least that gets a device into QEMU, without even waiting for replies
//   floor libvirt DOMAIN   makes one bare attach call to libvirt
//   floor sleep SOCKET PORT   takes a device out of QEMU before a sleep, and puts it back at the signal that the daemon has
//   floor in|out DOMAIN PORT PORT   moves two devices into a libvirt domain or out of it, at the hotkey
//   floor binds            prints the time at which the host's driver binds to each keyboard or mouse
using System.Net.Sockets;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Usb.Events;
using Hotplugger.Vms.Libvirt;

if (args is ["sleep", var qmpSocket, var portName] && UsbPort.Parse(portName) is { } keyboard)
{
    new SleepFloor(new QmpFloor(qmpSocket), keyboard).Run();
}

if (args is ["in" or "out", var domainName, .. var portNames])
{
    List<UsbPort> ports = [.. portNames.Select(UsbPort.Parse).OfType<UsbPort>()];
    var libvirt = await LibvirtFloor.ConnectAsync(domainName);
    Floor.AwaitChord(ports[0].Bus);
    foreach (var port in ports)
    {
        await (args[0] == "in" ? libvirt.AttachAsync(port) : libvirt.DetachAsync(port));
    }

    return;
}

var uevents = new UeventSocket();
Action<Uevent> react = args switch
{
    ["qmp", var socket] => new QmpFloor(socket).React,
    ["libvirt", var domain] => (await LibvirtFloor.ConnectAsync(domain)).React,
    _ => PrintTimeOfAdd,
};

byte[] buffer = new byte[UeventSocket.MaxDatagram];
while (uevents.Receive(buffer, out int length))
{
    // The daemon has udev's rules run again for a keyboard, which is no plug.
    bool isRepeated = buffer.AsSpan(0, length).IndexOf("\0SYNTH_UUID="u8) >= 0;
    if (args is ["binds"])
    {
        PrintTimeIfBind(buffer.AsSpan(0, length));
    }
    else if (!isRepeated && Uevent.Parse(buffer.AsSpan(0, length)) is { IsInterface: false } uevent)
    {
        react(uevent);
    }
}

static void PrintTimeOfAdd(Uevent uevent)
{
    if (uevent.Action == UeventAction.Add)
    {
        Console.WriteLine((DateTime.UtcNow - DateTime.UnixEpoch).TotalSeconds);
    }
}

static void PrintTimeIfBind(ReadOnlySpan<byte> uevent)
{
    if (uevent.StartsWith("bind@"u8) && uevent.IndexOf("\0DRIVER=usbhid\0"u8) >= 0)
    {
        Console.WriteLine((DateTime.UtcNow - DateTime.UnixEpoch).TotalSeconds);
    }
}

internal static class Floor
{
    public static int NumberAt(UsbPort port) => int.Parse(Files.ReadText($"/sys/bus/usb/devices/{port}/devnum") ?? "");

    /// <summary>As for the daemon, no host driver gets the device between two attaches.</summary>
    public static IDisposable Reserve(UsbPort port)
    {
        var hub = Files.Open($"/dev/bus/usb/{port.Bus:000}/001", Tmds.Linux.LibC.O_RDWR, out _)
            ?? throw new IOException("There is no such bus.");
        Usbfs.ClaimPort(hub, port.Number);
        return hub;
    }

    /// <summary>Returns when all keys on the bus are released after both Ctrl keys.</summary>
    public static void AwaitChord(int bus)
    {
        var node = Files.Open($"/dev/usbmon{bus}", Tmds.Linux.LibC.O_RDONLY, out _)
            ?? throw new IOException("There is no usbmon.");
        var monitor = UsbMonitor.Open((int)node.DangerousGetHandle());
        bool wasDown = false;
        while (true)
        {
            int count = monitor.Fetch(limit: null);
            for (int index = 0; index < count; index++)
            {
                if (monitor[index] is not { IsInterrupt: true, IsEnd: true, Data: [var modifiers, ..] })
                {
                    continue;
                }

                wasDown |= modifiers == 0x11;
                if (wasDown && modifiers == 0)
                {
                    // To close it takes the kernel long.
                    node.SetHandleAsInvalid();
                    return;
                }
            }

            monitor.GiveBack(count);
        }
    }

    public static Socket Connect(string path) =>
        UnixSockets.Connect(path, out _) ?? throw new IOException($"Nothing listens on {path}.");
}

internal sealed class QmpFloor
{
    private readonly Socket _qmp;

    public QmpFloor(string path)
    {
        _qmp = Floor.Connect(path);
        _qmp.Send("""{"execute":"qmp_capabilities"}"""u8);
    }

    public void React(Uevent uevent)
    {
        if (uevent.Action == UeventAction.Bind)
        {
            Attach(uevent.Port);
        }
        else if (uevent.Action == UeventAction.Remove)
        {
            Detach();
        }
    }

    public void Detach() => _qmp.Send("""{"execute":"device_del","arguments":{"id":"hp-floor"}}"""u8);

    public void Attach(UsbPort port)
    {
        var commands =
            """
            {"execute":"add-fd","arguments":{"fdset-id":1}}
            {"execute":"device_add","arguments":{"driver":"usb-host","id":"hp-floor","port":"1","hostdevice":"/dev/fdset/1"}}
            {"execute":"remove-fd","arguments":{"fdset-id":1}}
            """u8;
        string path = $"/dev/bus/usb/{port.Bus:000}/{Floor.NumberAt(port):000}";
        using var node = Files.Open(path, Tmds.Linux.LibC.O_RDWR, out _)
            ?? throw new IOException("The device is gone.");
        _qmp.SendWithDescriptor(commands, node);
        if (_qmp.Available > 0)
        {
            _qmp.Receive(new byte[_qmp.Available]);
        }
    }
}

internal sealed class SleepFloor(QmpFloor qmp, UsbPort port)
{
    public void Run()
    {
        using var reservation = Floor.Reserve(port);
        using var watch = Inotify.Watch("/run", FileEvents.Created | FileEvents.Deleted, React);
        qmp.Attach(port);
        Thread.Sleep(Timeout.Infinite);
    }

    private void React(FileEvents events, string name)
    {
        if (name == "hotplugger-sleep" && events.HasFlag(FileEvents.Created))
        {
            qmp.Detach();
        }
        else if (name == "hotplugger-sleep")
        {
            qmp.Attach(port);
        }
    }
}

internal sealed class LibvirtFloor(LibvirtConnection connection, Domain domain)
{
    private const int LiveOnly = 1;

    public static async Task<LibvirtFloor> ConnectAsync(string name)
    {
        var connection = new LibvirtConnection(
            Floor.Connect("/run/libvirt/libvirt-sock"),
            new ReadingPace(TimeProvider.System),
            _ => { }
        );
        await connection.OpenAsync("qemu:///system");
        var call = connection.Start(Procedure.LookUpByName, new XdrWriter().Text(name), () => { });
        var reply = await call.WaitAsync(Timeout.InfiniteTimeSpan, TimeProvider.System, default);
        return new LibvirtFloor(connection, reply.Result().Domain());
    }

    public void React(Uevent uevent)
    {
        if (uevent.Action == UeventAction.Bind)
        {
            _ = AttachAsync(uevent.Port);
        }
        else if (uevent.Action == UeventAction.Remove)
        {
            _ = DetachAsync(uevent.Port);
        }
    }

    public Task AttachAsync(UsbPort port)
    {
        string source = $"<source><address bus='{port.Bus}' device='{Floor.NumberAt(port)}'/></source>";
        return CallAsync(
            Procedure.AttachDevice,
            $"<hostdev mode='subsystem' type='usb'>{source}<alias name='{AliasOf(port)}'/></hostdev>"
        );
    }

    public Task DetachAsync(UsbPort port) => CallAsync(Procedure.DetachByAlias, AliasOf(port));

    private static string AliasOf(UsbPort port) => $"ua-hp-floor-{port.Number}";

    private async Task CallAsync(Procedure procedure, string text)
    {
        var call = connection.Start(procedure, new XdrWriter().Domain(domain).Text(text).Int(LiveOnly), () => { });
        await call.WaitAsync(Timeout.InfiniteTimeSpan, TimeProvider.System, default);
    }
}
