using System.Text.Json.Nodes;
using Hotplugger.Usb;

namespace Hotplugger.Control;

/// <summary>The one shape that a device has in every JSON output.</summary>
internal static class DeviceJson
{
    public static JsonObject Of(UsbDevice device, string port) => new()
    {
        ["port"] = port,
        ["kernel"] = device.Port.ToString(),
        ["number"] = device.Key.Number,
        ["id"] = device.Id,
        ["name"] = device.Name,
        ["manufacturer"] = device.Manufacturer,
        ["product"] = device.Product,
        ["serial"] = device.Serial,
        ["speed"] = device.Speed,
        ["hub"] = device.IsHub,
    };
}
