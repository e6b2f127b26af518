using Hotplugger.Control.Varlink;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Cli.Assigning;

/// <summary>Asks the user about what a draft takes although the host needs it. If the user declines, it throws.</summary>
internal sealed class HostsNeeds(Context context, Draft draft)
{
    private readonly OpenFiles _openFiles = new(TimeProvider.System);
    private readonly Terminal _terminal = context.Terminal;

    public static VarlinkException Cancelled =>
        VarlinkException.Failed("cancelled; the config is unchanged", FailureKind.Cancelled);

    public static string LastKeyboardWarning(string vm) =>
        $"Warning: this is the host's last USB keyboard. In this socket, it goes to {vm} whenever that runs.";

    /// <summary>The USB keyboards that are for no VM.</summary>
    public static List<NamedDevice> KeyboardsOf(HostSnapshot host) =>
        [.. host.Devices.Where(device => device.Usb.IsKeyboard && !host.IsForVm(device))];

    public void AskAboutKeyboard(string vm)
    {
        if (KeyboardsOf(draft.Before).Count > 0 && KeyboardsOf(draft.After).Count == 0)
        {
            _terminal.Remark(LastKeyboardWarning(vm));
            Confirm();
        }
    }

    /// <summary>Returns the devices that are to be excluded.</summary>
    /// <param name="offersExclusion">False if the user has named these very devices.</param>
    public List<UsbDevice> AskAboutUses(bool offersExclusion)
    {
        var excluded = new List<UsbDevice>();
        var forecast = new Forecast(draft);
        var taken = draft.After.Devices.Where(device =>
            MayLeave(draft.After, device) && !MayLeave(draft.Before, device)
        );
        foreach (var device in taken.Where(device => forecast.HolderOf(device) is null))
        {
            if (
                (UseFinder.FindAny(context.Sysfs, _openFiles, device.Usb)?.Description ?? UseForKeyboard(device.Usb))
                is not { } use
            )
            {
                continue;
            }

            _terminal.Remark($"Warning: the host is using {device}: {use}.");
            if (_terminal.In is null)
            {
                _terminal.Remark($"To keep it for the host, add {Config.Rule.For(device.Usb)} to the VM's 'exclude'.");
            }
            else if (
                offersExclusion && _terminal.Confirm("Exclude it, so that it stays with the host?", byDefault: true)
            )
            {
                excluded.Add(device.Usb);
            }
            else
            {
                Confirm();
            }
        }

        return excluded;
    }

    private static bool MayLeave(HostSnapshot host, NamedDevice device) =>
        host.IsForVm(device) || (!device.Usb.IsHub && host.Matcher.IsSwitched(device.Usb.Port));

    private void Confirm()
    {
        if (_terminal.In is not null && !_terminal.Confirm("Assign it all the same?", byDefault: false))
        {
            throw Cancelled;
        }
    }

    private string? UseForKeyboard(UsbDevice device)
    {
        bool isRadio = context.Sysfs.Provided(device.Port, "bluetooth").Count > 0;
        bool keepsUsbKeyboard = KeyboardsOf(draft.After).Exists(keyboard => !MayLeave(draft.After, keyboard));
        return isRadio && !keepsUsbKeyboard && HasBluetoothKeyboard()
            ? "its only keyboard is connected through that radio"
            : null;
    }

    private bool HasBluetoothKeyboard()
    {
        const string Bluetooth = "0005";

        // The lowest 32 keys are Escape, the digits and the first letters.
        const string KeysOfKeyboard = "fffffffe";
        string folder = $"{context.Sysfs.Root}/class/input";
        return Files
            .Names(folder)
            .Any(name =>
                Files.ReadText($"{folder}/{name}/id/bustype") == Bluetooth
                && Files
                    .ReadText($"{folder}/{name}/capabilities/key")
                    ?.EndsWith(KeysOfKeyboard, StringComparison.Ordinal) == true
            );
    }
}
