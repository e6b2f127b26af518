using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Intake;

/// <summary>The controllers and hubs, and which ports have a device.</summary>
internal sealed record TreeRead(Topology Topology, IReadOnlyList<UsbPort> Occupied, LookReasons Reasons) : Message;

/// <summary>What is on one port.</summary>
internal sealed record PortRead(UsbPort Port, Reading Reading, Topology Topology, LookReasons Reasons) : Message
{
    public bool HasHostDrivers { get; init; }

    /// <summary>The daemon before this one may have left its device without drivers.</summary>
    public bool WasUnderEarlierHand { get; init; }
}
