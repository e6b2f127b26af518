using Hotplugger.Config;
using Hotplugger.Hotkey;
using Hotplugger.Linux;
using Hotplugger.Pipeline.Coordination;

namespace Hotplugger.Control.Switching;

/// <summary>The doctor's look at the hotkey.</summary>
internal static class HotkeyChecks
{
    private const string Subject = "hotkey";

    public static List<Finding> Run(LedgerView view, HotkeyReaders readers)
    {
        if (view.Switch is not { Config.Hotkey: not Chord.None and var chord } seen)
        {
            return [];
        }

        var buses = HotkeyReaders.BusesOf(seen);
        List<Finding> findings = [.. CheckNodes(buses)];
        if (readers.Problem is { } problem)
        {
            findings.Add(new Finding(Level.Fault, Subject, problem));
        }

        List<SeenDevice> keyboards =
        [
            .. seen.Devices.Where(device => device.Usb.IsKeyboard || device.Usb.HasBootKeyboard),
        ];
        if (keyboards.Count == 0)
        {
            findings.Add(
                Warning(
                    "works only on a keyboard in the switch's sockets, and none that is there says it is one; add its socket with 'hotplugger assign VM --switch'"
                )
            );
        }

        findings.AddRange(keyboards.Select(keyboard => Check(keyboard, readers)).OfType<Finding>());
        return findings.Count > 0 ? findings : [new(Level.Ok, Subject, $"{chord.Word()} is watched for")];
    }

    /// <summary>Our reader has had usbmon loaded, which lets whoever may open these nodes see every key. Node 0 has all buses.</summary>
    private static IEnumerable<Finding> CheckNodes(List<int> buses)
    {
        foreach (string node in buses.Prepend(0).Select(HotkeyReader.NodeOf))
        {
            const UnixFileMode ReadableByOthers = UnixFileMode.GroupRead | UnixFileMode.OtherRead;
            if (Files.Status(node) is { } status && (status.Owner != 0 || (status.Mode & ReadableByOthers) != 0))
            {
                yield return Warning(
                    $"{node} can be read by others than root, such as Wireshark's group, and shows every key; see 'ls -l {node}', and run 'chmod 600 {node}' or change the udev rule that sets its mode"
                );
            }
        }
    }

    private static Finding? Check(SeenDevice keyboard, HotkeyReaders readers)
    {
        if (keyboard.Custody == Custody.Reserved)
        {
            return Warning(
                $"cannot be seen on {keyboard.Named}, which 'reserve' keeps from the host while no VM reads it; run 'hotplugger switch host'"
            );
        }

        return readers.LacksDescriptorOf(keyboard.Usb.Key)
            ? Warning(
                $"may be missed on {keyboard.Named}, whose report descriptor could not be read; switch it to the host once"
            )
            : null;
    }

    private static Finding Warning(string message) => new(Level.Warning, Subject, message);
}
