using Hotplugger.Config;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;

namespace Hotplugger.Control.Switching;

/// <summary>The doctor's look at the hotkey. It runs on the coordinator's task.</summary>
internal static class HotkeyChecks
{
    private const string Subject = "hotkey";

    public static List<Finding> Run(Ledger ledger, HotkeyReaders readers)
    {
        if (ledger.Config.Switch is not { Hotkey: not Chord.None and var chord })
        {
            return [];
        }

        var buses = HotkeyReaders.BusesOf(ledger);
        List<Finding> findings = [.. buses.Where(bus => !readers.IsReading(bus)).Select(NoReader)];
        List<TrackedDevice> keyboards =
        [
            .. HotkeyReaders.HidDevices(ledger).Where(device => device.Usb.IsKeyboard || device.Usb.HasBootKeyboard),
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
        var busy = ledger.Devices.Where(device =>
            device.Usb.IsDisk || device.Usb.Classes.Contains(OddDevices.VideoClass)
        );
        foreach (var device in busy.Where(device => buses.Contains(device.Port.Bus)))
        {
            findings.Add(
                Warning(
                    $"costs CPU and may be missed while {device.Named} is busy on the same bus; move that to a USB 3 socket or another controller"
                )
            );
        }

        return findings.Count > 0 ? findings : [new(Level.Ok, Subject, $"{chord.Word()} is watched for")];
    }

    private static Finding NoReader(int bus)
    {
        string why = File.Exists($"/dev/usbmon{bus}")
            ? $"its reader is not running; see 'journalctl -u {ReaderLink.UnitOf(bus)}'"
            : $"there is no /dev/usbmon{bus}; run 'modprobe usbmon', or install the kernel's module of that name";
        return new Finding(Level.Fault, Subject, $"cannot work, as {why}");
    }

    private static Finding? Check(TrackedDevice keyboard, HotkeyReaders readers)
    {
        if (keyboard.State.Custody == Custody.Reserved)
        {
            return Warning(
                $"cannot be seen on {keyboard.Named}, which 'reserve' keeps from the host while no VM reads it; run 'hotplugger switch host'"
            );
        }

        return readers.LacksDescriptorOf(keyboard.Key)
            ? Warning(
                $"may be missed on {keyboard.Named}, whose report descriptor could not be read; switch it to the host once"
            )
            : null;
    }

    private static Finding Warning(string message) => new(Level.Warning, Subject, message);
}
