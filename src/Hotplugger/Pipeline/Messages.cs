using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>What the coordinator is told. It learns of the world in no other way. Each stage has its own kinds.</summary>
internal abstract record Message;

/// <summary>A call on the device at this port has begun to take too long, or has ended after that.</summary>
internal sealed record LaneChanged(UsbPort Lane, bool IsStuck) : Message;

/// <summary>A fault in our own code. Going on without the stage that met it would fail silently.</summary>
internal sealed record Crashed(Exception Exception) : Message;
