// The benchmark's two helpers inside the lab.
//   floor          prints the time of each USB device's "add" event
//   floor SOCKET   does the least that gets a device into QEMU, without even waiting for replies
using System.Net.Sockets;
using Hotplugger.Linux;
using Hotplugger.Usb;

var uevents = new UeventSocket();
using var qmp = args is [var path] ? UnixSockets.Connect(path, out _) ?? throw new IOException("QEMU does not listen.") : null;
qmp?.Send("""{"execute":"qmp_capabilities"}"""u8);
byte[] buffer = new byte[UeventSocket.MaxDatagram];
while (uevents.Receive(buffer, out int length))
{
    if (Uevent.Parse(buffer.AsSpan(0, length)) is not { IsInterface: false } uevent) continue;
    if (qmp is null && uevent.Action == UeventAction.Add) Console.WriteLine((DateTime.UtcNow - DateTime.UnixEpoch).TotalSeconds);
    if (qmp is not null && uevent.Action == UeventAction.Bind) Attach(qmp, uevent.Port);
    if (qmp is not null && uevent.Action == UeventAction.Remove) qmp.Send("""{"execute":"device_del","arguments":{"id":"hp-floor"}}"""u8);
}

static void Attach(Socket qmp, UsbPort port)
{
    string number = Files.ReadText($"/sys/bus/usb/devices/{port}/devnum") ?? "";
    using var node = Files.Open($"/dev/bus/usb/{port.Bus:000}/{number.PadLeft(3, '0')}", Tmds.Linux.LibC.O_RDWR, out _) ?? throw new IOException("The device is gone.");
    qmp.SendWithDescriptor("""
        {"execute":"add-fd","arguments":{"fdset-id":1}}
        {"execute":"device_add","arguments":{"driver":"usb-host","id":"hp-floor","port":"1","hostdevice":"/dev/fdset/1"}}
        {"execute":"remove-fd","arguments":{"fdset-id":1}}
        """u8, node);
    if (qmp.Available > 0) qmp.Receive(new byte[qmp.Available]);
}
