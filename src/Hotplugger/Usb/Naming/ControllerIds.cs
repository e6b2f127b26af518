using System.Text.RegularExpressions;

namespace Hotplugger.Usb.Naming;

/// <summary>Names a controller by the buses that lead to it, as the first part of udev's <c>ID_PATH</c> does.</summary>
internal static partial class ControllerIds
{
    /// <summary>The buses that udev names. It passes over devices of any other kind.</summary>
    private static readonly string?[] NamedBuses = ["pci", "platform", "amba", "acpi", "xen"];

    /// <param name="controller">Its DEVPATH.</param>
    /// <param name="subsystemOf">Gives a DEVPATH's subsystem, if it has one.</param>
    public static string Of(string controller, Func<string, string?> subsystemOf)
    {
        string[] parts = PartsOf(controller);
        var steps = parts
            .Select((part, index) => new Step(subsystemOf($"/devices/{string.Join('/', parts[..(index + 1)])}"), part))
            .ToList();
        if (steps.TrueForAll(step => step.Bus is null))
        {
            // A recording of sysfs has no subsystems.
            steps =
            [
                .. parts.Select(part => new Step(GuessBus(part, isBelowPlatform: !PciRoot().IsMatch(parts[0])), part)),
            ];
        }

        string id = Join(steps);
        return id == "" ? OfFirstRelease(controller) : id;
    }

    /// <summary>It took every device that is not PCI for a platform device. Configs have such names.</summary>
    public static string OfFirstRelease(string controller)
    {
        var parts = PartsOf(controller).Where(part => part != "platform" && !PciRoot().IsMatch(part));
        return Join([.. parts.Select(part => new Step(PciAddress().IsMatch(part) ? "pci" : "platform", part))]);
    }

    /// <summary>Further ids that lead to the controller. The kernel's <c>usb-0000:01:00.0-1.3</c> gives only its own name.</summary>
    public static string[] Others(string controller) =>
        [OfFirstRelease(controller), OfKernelName(Path.GetFileName(controller))];

    public static string OfKernelName(string name) => PciAddress().IsMatch(name) ? $"pci-{name}" : $"platform-{name}";

    /// <summary>udev's <c>ID_PATH_TAG</c> has an underscore for each sign but the dash.</summary>
    public static string Comparable(string id) => Sign().Replace(id.ToLowerInvariant(), "_");

    /// <summary>Gives the PCI addresses in a tag their signs back.</summary>
    public static string FromTag(string tag) => PciTag().Replace(tag, "pci-$1:$2:$3.$4");

    private static string[] PartsOf(string controller) =>
        [.. controller.Split('/', StringSplitOptions.RemoveEmptyEntries).Skip(1)];

    /// <summary>A platform device on a PCI card is numbered, as in <c>dwc3.0.auto</c>.</summary>
    private static string? GuessBus(string part, bool isBelowPlatform)
    {
        if (PciAddress().IsMatch(part))
        {
            return "pci";
        }

        bool isFolder = part == "platform" || PciRoot().IsMatch(part);
        return !isFolder && (isBelowPlatform || part.Contains('.')) ? "platform" : null;
    }

    /// <summary>Of each run of parents on one kind of bus, udev keeps the innermost.</summary>
    private static string Join(List<Step> steps)
    {
        var innermost = steps.Where((step, index) => steps.ElementAtOrDefault(index + 1)?.Bus != step.Bus);
        return string.Join(
            '-',
            innermost.Where(step => NamedBuses.Contains(step.Bus)).Select(step => $"{step.Bus}-{step.Name}")
        );
    }

    [GeneratedRegex("^pci[0-9a-f]{4,}:[0-9a-f]{2}$")]
    private static partial Regex PciRoot();

    [GeneratedRegex(@"^[0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]$")]
    private static partial Regex PciAddress();

    [GeneratedRegex("pci-([0-9a-f]{4,})_([0-9a-f]{2})_([0-9a-f]{2})_([0-7])")]
    private static partial Regex PciTag();

    [GeneratedRegex("[^0-9a-z-]")]
    private static partial Regex Sign();

    private sealed record Step(string? Bus, string Name);
}
