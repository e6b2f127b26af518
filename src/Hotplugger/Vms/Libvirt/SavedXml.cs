using System.Text.RegularExpressions;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Libvirt;

/// <summary>
/// A saved state lists our devices by their numbers on the host, and libvirt would open whatever has those numbers
/// when it is loaded. It allows no hostdev to be removed there, so each becomes optional, on a bus that cannot exist.
/// libvirt makes a usb-host with no filter of such a one, so an override gives it a filter that nothing fits.
/// packaging/libvirt-hook does the same.
/// </summary>
internal static partial class SavedXml
{
    private const string Optional = " startupPolicy='optional'";

    /// <summary>
    /// Whether a revert would load the domain as it ran, and so with our hostdevs. One without memory is reverted from
    /// the persistent XML that it holds too, unless the domain had none.
    /// </summary>
    public static bool IsRevertedAsItRan(string snapshot) =>
        RunningState().IsMatch(snapshot) || !snapshot.Contains("\n  <inactiveDomain");

    public static bool ListsOurs(string xml) => xml.Contains("<alias name='ua-hp-");

    public static bool IsHarmless(string xml) =>
        OurHostdevs(xml).All(hostdev => Disarm(hostdev.Value) == hostdev.Value && HasOverride(xml, hostdev));

    /// <summary>It edits the text as libvirt prints it, so that all else stays byte for byte.</summary>
    public static string MakeHarmless(string xml)
    {
        // A domain keeps the overrides that it was loaded with, which would pile up with each save.
        string edited = OurOverride().Replace(xml, "");
        edited = Hostdev().Replace(edited, hostdev => ListsOurs(hostdev.Value) ? Disarm(hostdev.Value) : hostdev.Value);
        return Devices()
            .Replace(edited, devices => devices.Value + string.Concat(OurHostdevs(devices.Value).Select(OverrideFor)));
    }

    private static IEnumerable<Match> OurHostdevs(string xml) =>
        Hostdev().Matches(xml).Where(hostdev => ListsOurs(hostdev.Value));

    private static string Disarm(string hostdev)
    {
        string optional = hostdev.Contains(Optional) ? hostdev : hostdev.Replace("<source", "<source" + Optional);
        return RealBus().Replace(optional, "<address bus='999${bus}' device=");
    }

    private static string StartOfOverride(Match hostdev) =>
        $"<qemu:device alias='{Alias().Match(hostdev.Value).Groups["name"]}'>";

    private static bool HasOverride(string xml, Match hostdev) => xml.Contains(StartOfOverride(hostdev));

    private static string OverrideFor(Match hostdev) =>
        $"<qemu:override xmlns:qemu='{DomainXml.QemuNamespace}'>{StartOfOverride(hostdev)}<qemu:frontend>"
        + $"<qemu:property name='hostbus' type='unsigned' value='{Spare.HostBus}'/>"
        + "</qemu:frontend></qemu:device></qemu:override>";

    [GeneratedRegex("<hostdev .*?</hostdev>", RegexOptions.Singleline)]
    private static partial Regex Hostdev();

    [GeneratedRegex("<devices>.*?</devices>", RegexOptions.Singleline)]
    private static partial Regex Devices();

    [GeneratedRegex("<qemu:device alias='ua-hp-.*?</qemu:device>", RegexOptions.Singleline)]
    private static partial Regex OurOverride();

    [GeneratedRegex("<alias name='(?<name>[^']*)'")]
    private static partial Regex Alias();

    [GeneratedRegex("<address bus='(?<bus>[0-9]{1,3})' device=")]
    private static partial Regex RealBus();

    // A description is escaped, and what belongs to the domain is indented further.
    [GeneratedRegex("\n  <state>(running|paused|blocked)</state>")]
    private static partial Regex RunningState();
}
