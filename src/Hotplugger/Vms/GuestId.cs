using System.Globalization;
using Hotplugger.Usb;

namespace Hotplugger.Vms;

/// <summary>
/// Our name for a device in a VM, such as <c>hp-3-1_4-12-5f3a</c>: bus, port chain, device number, stamp.
/// It is all that a restarted or upgraded daemon knows the device by, so its form must never change.
/// libvirt allows no dots in it.
/// </summary>
internal static class GuestId
{
    public static string Of(DeviceKey key) =>
        $"hp-{key.Port.Bus}-{key.Port.Chain.Replace('.', '_')}-{key.Number}-{key.Stamp:x}";

    public static DeviceKey? Parse(string? id)
    {
        if (id?.Split('-') is not ["hp", var bus, var chain, var numberText, var stampText])
        {
            return null;
        }

        if (UsbPort.Parse($"{bus}-{chain.Replace('_', '.')}") is not { } port)
        {
            return null;
        }

        if (
            !int.TryParse(numberText, out int number)
            || !uint.TryParse(stampText, NumberStyles.HexNumber, null, out uint stamp)
        )
        {
            return null;
        }

        // Another spelling, as with a leading zero, is someone else's id.
        var key = new DeviceKey(port, number, stamp);
        return Of(key) == id ? key : null;
    }
}
