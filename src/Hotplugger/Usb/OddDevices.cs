namespace Hotplugger.Usb;

/// <summary>
/// All that is known of devices that do not simply work, each with its reason. A device is told by what it says
/// and does, never by its id, so that one which nobody has reported works too.
/// </summary>
internal static class OddDevices
{
    /// <summary>Begins each reason that a device of <see cref="MisreportsItsConfiguration"/> is refused for.</summary>
    public const string WhyByAddress =
        "it misreports its configuration, as Intel's Bluetooth radios do, so QEMU has to find and open it itself";

    public const string WhyItMayReconnect =
        "unless that was done by hand, the usual causes are a bad cable, too little power, or power saving in the guest";

    /// <summary>QEMU claims interfaces 0 to 15, and refuses a configuration in which that leaves one over.</summary>
    private const int QemusInterfaces = 16;

    public const byte VideoClass = 0x0e;

    /// <summary>In Mb/s. It is the most that USB 2 has.</summary>
    public const double HighSpeed = 480;

    private const string AtHighSpeed = "connect it with a USB 2 cable, or through a USB 2 hub or socket";

    /// <summary>The guest's controller has streams, so the guest asks for them, and then fails each command.</summary>
    public static Refusal WithoutStreams { get; } =
        new(
            RefusalKind.Unsupported,
            $"it is a UAS disk, and the host's USB controller lacks the streams that a guest would ask for; use a socket of another controller, or {AtHighSpeed}"
        );

    /// <summary>
    /// Given a descriptor or a node, libusb asks the device which configuration it has, and keeps a wrong answer
    /// for good. QEMU then claims nothing, and the guest gets no data. Given an address, libusb reads sysfs.
    /// With several configurations QEMU sets one, which corrects the answer.
    /// </summary>
    /// <param name="ask">Gives null if the device does not answer, which does no harm.</param>
    public static bool MisreportsItsConfiguration(UsbDevice device, Func<byte?> ask) =>
        device.Configurations is [var only] && ask() is { } answer && answer != only.Value;

    /// <summary>
    /// Some pads disconnect when their host driver is taken off, and come back to get a new one. A hand does not
    /// pull a plug just after we have done that, and put it back, twice in a row.
    /// </summary>
    public static bool LeavesWithItsDriver(int timesInARow) => timesInARow >= 2;

    /// <summary>Once or twice is a person, or a firmware that starts.</summary>
    public static bool KeepsReconnecting(int timesLately) => timesLately >= 3;

    /// <summary>
    /// At 480 Mb/s there are no streams, and isochronous and long interrupt packets do not fit. QEMU checks for
    /// this too, but passes over disks: a UAS disk then attaches, and goes offline in the guest.
    /// </summary>
    public static bool NeedsSuperSpeed(UsbEndpoint endpoint) =>
        endpoint
            is { HasStreams: true }
                or { Transfer: UsbTransfer.Isochronous }
                or { Transfer: UsbTransfer.Interrupt, PacketSize: > 1024 };

    /// <summary>
    /// For a QEMU that is to find the device by its address. libusb then reads the speed from sysfs, and has a value
    /// for 20 Gb/s with which QEMU reads past the end of its table.
    /// </summary>
    public static Refusal? CheckByAddress(UsbDevice device) =>
        device.Speed > 10_000
            ? new Refusal(
                RefusalKind.Unsupported,
                $"QEMU has to find it by its address, and in that way cannot take {device.SpeedText}; use a socket or a hub of 10 Gb/s or less"
            )
            : null;

    /// <summary>
    /// A claim keeps anyone from choosing a configuration, which QEMU does only for a device that has several.
    /// </summary>
    public static bool CanBeClaimedAhead(UsbDevice device) => device.Configurations.Count == 1;

    /// <summary>Cameras, capture cards and SuperSpeed devices keep megabytes of transfers under way.</summary>
    public static bool NeedsMuchMemory(UsbDevice device) =>
        device.Classes.Contains(VideoClass)
        || device is { Speed: > HighSpeed } or { Speed: HighSpeed, IsIsochronous: true };

    /// <summary>Null unless no guest can use it, in any VM.</summary>
    public static Refusal? Check(UsbDevice device)
    {
        // QEMU sizes its buffers for one packet in each interval.
        if (device.HasBursts)
        {
            return new Refusal(
                RefusalKind.Unsupported,
                $"it streams in USB 3 bursts, which QEMU cannot pass on any guest port; {AtHighSpeed}"
            );
        }

        if (device.Configurations is not [var first, ..] || device.Configurations.Any(CanBeSet))
        {
            return null;
        }
        return new Refusal(
            RefusalKind.Unsupported,
            $"{WhyNotSet(first)}; switch the device to a mode with lower numbers, or pass its USB controller with VFIO"
        );
    }

    /// <summary>What the user should know of it although it is attached.</summary>
    public static string? Remark(UsbDevice device)
    {
        var usable = device.Configurations.FirstOrDefault(CanBeSet);
        var unusable = device.Configurations.FirstOrDefault(configuration => !CanBeSet(configuration));
        return usable is null || unusable is null
            ? null
            : $"{WhyNotSet(unusable)}; have the guest choose configuration {usable.Value}";
    }

    private static bool CanBeSet(UsbConfiguration configuration) =>
        configuration.Interfaces.All(number => number < QemusInterfaces);

    private static string WhyNotSet(UsbConfiguration configuration)
    {
        byte tooHigh = configuration.Interfaces.First(number => number >= QemusInterfaces);
        return $"no guest can set its configuration {configuration.Value}, which has interface {tooHigh}, as QEMU passes only interfaces 0 to {QemusInterfaces - 1}";
    }
}
