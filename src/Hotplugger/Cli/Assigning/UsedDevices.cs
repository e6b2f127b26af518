using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Cli.Assigning;

/// <summary>Asks the user about the devices that <c>assign</c> would take although the host is using them.</summary>
internal sealed class UsedDevices(Context context, HostSnapshot host)
{
    private readonly OpenFiles _openFiles = new(TimeProvider.System);

    /// <summary>Returns those that are to be excluded, or null if the user cancels.</summary>
    /// <param name="taken">The devices that the VM is to get, without hubs.</param>
    /// <param name="offersExclusion">False if the user has named these very devices.</param>
    public List<UsbDevice>? Ask(IReadOnlyList<NamedDevice> taken, bool offersExclusion)
    {
        var terminal = context.Terminal;
        var excluded = new List<UsbDevice>();
        foreach (var device in taken.Where(device => !host.IsForVm(device)))
        {
            if (
                (
                    UseFinder.FindAny(context.Sysfs, _openFiles, device.Usb)?.Description
                    ?? UseForKeyboard(device.Usb, taken)
                )
                is not { } use
            )
            {
                continue;
            }

            terminal.Remark($"Warning: the host is using {device}: {use}.");
            if (terminal.In is null)
            {
                terminal.Remark($"To keep it for the host, add {Config.Rule.For(device.Usb)} to the VM's 'exclude'.");
            }
            else if (
                offersExclusion && terminal.Confirm("Exclude it, so that it stays with the host?", byDefault: true)
            )
            {
                excluded.Add(device.Usb);
            }
            else if (!terminal.Confirm("Assign it all the same?", byDefault: false))
            {
                return null;
            }
        }

        return excluded;
    }

    private string? UseForKeyboard(UsbDevice device, IReadOnlyList<NamedDevice> taken)
    {
        bool isRadio = context.Sysfs.Provided(device.Port, "bluetooth").Count > 0;
        bool keepsUsbKeyboard = host.Devices.Any(other =>
            other.Usb.IsKeyboard && !host.IsForVm(other) && !taken.Contains(other)
        );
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
