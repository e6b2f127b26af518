using System.Text.RegularExpressions;

namespace Hotplugger.Usb;

/// <summary>One root hub. An xHCI controller has two: revision 2, and revision 3 for SuperSpeed.</summary>
/// <param name="Controller">The controller's DEVPATH.</param>
internal sealed partial record UsbBus(int Number, string Controller, int Revision)
{
    /// <summary>The controller as udev's <c>ID_PATH</c> has it: the nearest PCI address, then the nearest platform device.</summary>
    public string ControllerId { get; } = IdOf(Controller);

    /// <summary>udev's <c>ID_PATH_WITH_USB_REVISION</c>, which does not depend on bus numbers.</summary>
    public string StableName(UsbPort port) =>
        $"{ControllerId}-usbv{Revision}" + (port.IsRoot ? "" : $"-0:{port.Chain}");

    public string DevPath(UsbPort port) => $"{Controller}/{string.Join('/', port.Lineage().Reverse())}";

    private static string IdOf(string controller)
    {
        // Of each run of parents on one kind of bus, udev keeps the innermost.
        var runs = new List<(string Kind, string Name)>();
        foreach (string part in controller.Split('/', StringSplitOptions.RemoveEmptyEntries).Skip(1))
        {
            if (part == "platform" || PciRoot().IsMatch(part))
            {
                continue;
            }

            string kind = PciAddress().IsMatch(part) ? "pci" : "platform";
            if (runs.Count > 0 && runs[^1].Kind == kind)
            {
                runs.RemoveAt(runs.Count - 1);
            }

            runs.Add((kind, part));
        }
        return string.Join('-', runs.Select(run => $"{run.Kind}-{run.Name}"));
    }

    [GeneratedRegex("^pci[0-9a-f]{4,}:[0-9a-f]{2}$")]
    private static partial Regex PciRoot();

    [GeneratedRegex(@"^[0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]$")]
    private static partial Regex PciAddress();
}
