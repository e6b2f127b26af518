using System.Globalization;
using System.Text.RegularExpressions;

namespace Hotplugger.Usb.Wiring;

/// <summary>Says why a port's controller is not there.</summary>
internal static partial class MissingControllers
{
    public const string NotThere = "its controller is not there now";

    /// <param name="controller">As a port's name has it.</param>
    public static string Explain(string controller, IUsbTree tree, IReadOnlyList<UsbBus> buses)
    {
        var address = LastAddress().Match(controller);
        if (!address.Success || buses.Any(bus => LastAddress().Match(bus.Controller).Value == address.Value))
        {
            return NotThere;
        }

        return tree.DriverOfController(address.Value) switch
        {
            null => NotThere + ListOthers(address, buses),
            "" => $"its controller, {address}, has no driver; bind it to the host's, such as xhci_hcd",
            var driver when driver.Contains("hci") => NotThere,
            var driver => $"its controller, {address}, is bound to {driver}, so the host has none of its sockets; "
                + "choose a socket of another controller, or stop passing this one as a whole",
        };
    }

    /// <summary>A new PCIe card changes the bus numbers of those behind it by a little, and keeps the rest of each address.</summary>
    private static string ListOthers(Match missing, IReadOnlyList<UsbBus> buses)
    {
        if (buses.Count == 0)
        {
            return "";
        }

        var controllers = buses.DistinctBy(bus => bus.ControllerId).ToList();
        string list = $"; this host has {string.Join(", ", controllers.Select(bus => bus.ControllerId))}";
        var alike = controllers
            .Select(bus => (Id: bus.ControllerId, Address: LastAddress().Match(bus.Controller)))
            .Where(other => other.Address.Groups["slot"].Value == missing.Groups["slot"].Value);
        var nearestFirst = alike.OrderBy(other => Math.Abs(BusOf(other.Address) - BusOf(missing)));
        string? likely = nearestFirst.Select(other => other.Id).FirstOrDefault();
        return likely is null ? list : $"{list}. If a PCIe card was added or removed, it is probably {likely} now";
    }

    private static int BusOf(Match address) => int.Parse(address.Groups["bus"].Value, NumberStyles.HexNumber);

    [GeneratedRegex(@"[0-9a-f]{4,8}:(?<bus>[0-9a-f]{2}):(?<slot>[0-9a-f]{2}\.[0-7])", RegexOptions.RightToLeft)]
    private static partial Regex LastAddress();
}
