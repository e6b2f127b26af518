using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli.Assigning;

/// <summary>A socket that a user has chosen.</summary>
/// <param name="Port">The half that stands for it.</param>
/// <param name="DeviceName">What is or was plugged in there.</param>
internal sealed record ChosenSocket(UsbPort Port, PortName Name, string? DeviceName)
{
    public static ChosenSocket Of(UsbPort port, Topology topology, string? deviceName)
    {
        var socket = topology.SocketOf(port);
        return new ChosenSocket(socket, topology.StableNameOf(socket), deviceName);
    }
}
