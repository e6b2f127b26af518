using System.Text.RegularExpressions;

namespace Hotplugger.Vms.Libvirt;

/// <summary>
/// A saved state lists our devices by their numbers on the host, and libvirt would open whatever has those numbers
/// when it is loaded. It allows no hostdev to be removed there, so each gets a bus that cannot exist instead.
/// packaging/libvirt-hook does the same.
/// </summary>
internal static partial class SavedXml
{
    private const string Start = "<hostdev ";
    private const string End = "</hostdev>";

    /// <summary>
    /// Whether a revert would load the domain as it ran, and so with our hostdevs. One without memory is reverted from
    /// the persistent XML that it holds too, unless the domain had none.
    /// </summary>
    public static bool IsRevertedAsItRan(string snapshot) =>
        RunningState().IsMatch(snapshot) || !snapshot.Contains("\n  <inactiveDomain");

    public static bool ListsOurs(string xml) => xml.Contains("<alias name='ua-hp-");

    /// <summary>It edits the text as libvirt prints it, so that all else stays byte for byte.</summary>
    public static string MakeHarmless(string xml)
    {
        string[] parts = xml.Split(End);
        for (int index = 0; index < parts.Length - 1; index++)
        {
            string part = parts[index];
            int start = part.LastIndexOf(Start, StringComparison.Ordinal);
            if (start >= 0 && ListsOurs(part[start..]))
            {
                parts[index] = part[..start] + RealBus().Replace(part[start..], "<address bus='999${bus}' device=");
            }
        }

        return string.Join(End, parts);
    }

    [GeneratedRegex("<address bus='(?<bus>[0-9]{1,3})' device=")]
    private static partial Regex RealBus();

    // A description is escaped, and what belongs to the domain is indented further.
    [GeneratedRegex("\n  <state>(running|paused|blocked)</state>")]
    private static partial Regex RunningState();
}
