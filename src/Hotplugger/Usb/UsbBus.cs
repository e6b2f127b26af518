using Hotplugger.Usb.Naming;

namespace Hotplugger.Usb;

/// <summary>One root hub. An xHCI controller has two: revision 2, and revision 3 for SuperSpeed.</summary>
/// <param name="Controller">The controller's DEVPATH.</param>
/// <param name="ControllerId">The controller as udev's <c>ID_PATH</c> has it.</param>
internal sealed record UsbBus(int Number, string Controller, int Revision, string ControllerId)
{
    /// <summary>udev's <c>ID_PATH_WITH_USB_REVISION</c>, which does not depend on bus numbers.</summary>
    public string StableName(UsbPort port) => NameOn(ControllerId, port);

    public string DevPath(UsbPort port) => $"{Controller}/{string.Join('/', port.Lineage().Reverse())}";

    /// <summary>All that a rule's pattern may have been written for.</summary>
    public string[] AllNames(UsbPort port) =>
        [port.ToString(), StableName(port), NameOn(ControllerIds.OfFirstRelease(Controller), port), DevPath(port)];

    private string NameOn(string controllerId, UsbPort port) =>
        port.IsRoot ? $"{controllerId}-usbv{Revision}" : $"{controllerId}-usbv{Revision}-0:{port.Chain}";
}
