using Hotplugger.Usb.Guards;

namespace Hotplugger.Usb;

internal enum RefusalKind
{
    /// <summary>The VM cannot take the command now, or did not answer it.</summary>
    Later,
    NoRoom,
    Busy,
    Unauthorized,

    /// <summary>It cannot work in this VM as that is set up, so time alone does not help.</summary>
    Unsupported,

    /// <summary>It has turned out to need <see cref="UsbDevice.GoesByAddress"/>, so its VM must be checked again.</summary>
    NeedsAddress,

    /// <summary>A real attempt went wrong. Only this kind harms the device to repeat, so only it is counted.</summary>
    Failed,
}

/// <summary>Why a device did not move, in words that include the remedy.</summary>
internal sealed record Refusal(RefusalKind Kind, string Reason)
{
    public static Refusal BeingUnplugged { get; } = new(RefusalKind.Later, "it is being unplugged");

    public static Refusal NotAuthorized { get; } =
        new(
            RefusalKind.Unauthorized,
            "it is not authorized; it follows once you allow it, as with 'usbguard allow-device'"
        );

    public static Refusal StuckInKernel { get; } = new(RefusalKind.Later, "the kernel has yet to let go of it");

    /// <summary>The use that the host is making of the device right now, if that is the reason.</summary>
    public HostUse? Use { get; init; }

    /// <summary>Makes the attempt for one device after another, also after a refusal, and returns the first refusal.</summary>
    public static async Task<Refusal?> FirstOfAsync(
        IReadOnlyList<DeviceKey> devices,
        Func<DeviceKey, Task<Refusal?>> attempt
    )
    {
        Refusal? first = null;
        foreach (var device in devices)
        {
            var refusal = await attempt(device);
            first ??= refusal;
        }

        return first;
    }
}
