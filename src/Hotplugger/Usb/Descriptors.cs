namespace Hotplugger.Usb;

/// <param name="Endpoint">The address of the one that sends its reports.</param>
/// <param name="ReportDescriptorLength">As the device announces it.</param>
internal sealed record HidInterface(byte Number, byte Endpoint, bool IsBootKeyboard, ushort ReportDescriptorLength);

internal enum UsbTransfer
{
    Control,
    Isochronous,
    Bulk,
    Interrupt,
}

/// <param name="Alternate">The interface's setting that has it.</param>
internal sealed record UsbEndpoint(byte Interface, byte Alternate, byte Address, UsbTransfer Transfer, int PacketSize)
{
    /// <summary>It is isochronous, and has several SuperSpeed packets in each interval.</summary>
    public bool HasBursts { get; init; }

    public bool HasStreams { get; init; }
}

/// <summary>
/// Reads a device's raw descriptors. Unlike the interface folders in sysfs, they are there while the
/// device is unconfigured, and do not change when a guest picks another configuration.
/// </summary>
internal static class Descriptors
{
    public const byte HidClass = 3;
    private const byte BootSubclass = 1;
    private const byte KeyboardProtocol = 1;

    private const byte WirelessClass = 0xe0;

    private enum Kind : byte
    {
        Device = 1,
        Configuration = 2,
        Interface = 4,
        Endpoint = 5,
        Capability = 0x10,
        Hid = 0x21,
        EndpointCompanion = 0x30,
    }

    public static byte[] Classes(byte[] raw)
    {
        var ofDevice = Of(Kind.Device, raw).Select(device => device[4]);
        var ofInterfaces = Of(Kind.Interface, raw).Select(one => one.InterfaceClass);
        return [.. ofDevice.Concat(ofInterfaces).Where(code => code != 0).Distinct()];
    }

    public static List<UsbConfiguration> Configurations(byte[] raw)
    {
        var configurations = new List<UsbConfiguration>();
        List<byte> interfaces = [];
        foreach (var descriptor in Split(raw))
        {
            if (descriptor.Kind == Kind.Configuration)
            {
                interfaces = [];
                configurations.Add(new UsbConfiguration(Value: descriptor[5], interfaces));
            }
            else if (descriptor.Kind == Kind.Interface && !interfaces.Contains(descriptor[2]))
            {
                interfaces.Add(descriptor[2]);
            }
        }
        return configurations;
    }

    /// <summary>
    /// Linux goes by each configuration's first interface. It prefers one that a standard driver serves, but for
    /// Microsoft's networking in first place. Of those for sound it takes the first, unless one is of class 3.
    /// </summary>
    public static byte? DefaultConfiguration(byte[] raw)
    {
        const byte Vendors = 0xff;
        const byte Audio = 1;
        const byte AudioVersion3 = 0x30;
        List<Descriptor> all = [.. Split(raw).Where(one => one.Kind is Kind.Configuration or Kind.Interface)];
        var pairs = all.Zip(all.Skip(1)).Where(pair => pair.First.Kind == Kind.Configuration);
        var choices = pairs
            .Select(pair =>
                (Value: pair.First[5], Class: pair.Second[5], Subclass: pair.Second[6], Protocol: pair.Second[7])
            )
            .ToList();
        bool isVendors = Of(Kind.Device, raw).Any(device => device[4] == Vendors);
        foreach (var (index, choice) in choices.Index())
        {
            bool isMicrosofts = index == 0 && choice is (_, 2, 2, Vendors) or (_, 0xef, 1, 1);
            bool isChosen =
                choice.Class == Audio
                    ? choice.Protocol == AudioVersion3
                    : choices[0].Class != Audio && !isMicrosofts && !isVendors && choice.Class != Vendors;
            if (isChosen)
            {
                return choice.Value;
            }
        }

        return Of(Kind.Configuration, raw).FirstOrDefault()?[5];
    }

    /// <summary>By its first HID interface only, as many a mouse has a second one for its macro keys.</summary>
    public static bool IsKeyboard(byte[] raw) =>
        Of(Kind.Interface, raw).FirstOrDefault(one => one.InterfaceClass == HidClass)?[7] == KeyboardProtocol;

    /// <summary>On any interface. This is what usbhid lets wake the host.</summary>
    public static bool HasBootKeyboard(byte[] raw) => Of(Kind.Interface, raw).Any(one => one.IsBootKeyboard);

    /// <summary>Each number once, as the first configuration that has it describes it.</summary>
    public static List<HidInterface> HidInterfaces(byte[] raw)
    {
        const byte ToHost = 0x80;
        var found = new List<HidInterface>();
        HidInterface? current = null;
        foreach (var descriptor in Split(raw))
        {
            if (descriptor.Kind == Kind.Interface)
            {
                bool isHid = descriptor.InterfaceClass == HidClass;
                current = isHid ? new(descriptor[2], 0, descriptor.IsBootKeyboard, 0) : null;
            }
            else if (current is not null && descriptor.Kind == Kind.Hid)
            {
                current = current with { ReportDescriptorLength = (ushort)(descriptor[7] | (descriptor[8] << 8)) };
            }
            else if (current is not null && descriptor.Kind == Kind.Endpoint && descriptor[2] >= ToHost)
            {
                found.Add(current with { Endpoint = descriptor[2] });
            }
        }

        return [.. found.DistinctBy(one => one.Number)];
    }

    public static bool IsBluetooth(byte[] raw) =>
        Of(Kind.Interface, raw).Any(one => one.InterfaceClass == WirelessClass && one[6] == 1 && one[7] == 1);

    /// <param name="bos">The device's binary object store, which lists its capabilities.</param>
    public static Guid? ContainerId(byte[] bos)
    {
        const byte ContainerCapability = 4;
        const int Start = 4;
        const int Length = 16;
        if (
            Of(Kind.Capability, bos).FirstOrDefault(capability => capability[2] == ContainerCapability)
            is not { } container
        )
        {
            return null;
        }

        var id = new Guid([.. Enumerable.Range(Start, Length).Select(offset => container[offset])]);
        return id == Guid.Empty ? null : id;
    }

    /// <summary>Those of every setting.</summary>
    public static List<UsbEndpoint> Endpoints(byte[] raw)
    {
        const int StreamBits = 0x1f;
        const int RepeatBits = 3;

        var endpoints = new List<UsbEndpoint>();
        byte number = 0;
        byte alternate = 0;
        foreach (var descriptor in Split(raw))
        {
            if (descriptor.Kind == Kind.Interface)
            {
                number = descriptor[2];
                alternate = descriptor[3];
            }
            else if (descriptor.Kind == Kind.Endpoint)
            {
                int packetSize = descriptor[4] | (descriptor[5] << 8);
                endpoints.Add(new(number, alternate, descriptor[2], (UsbTransfer)(descriptor[3] & 3), packetSize));
            }
            else if (descriptor.Kind == Kind.EndpointCompanion && endpoints is [.., var last])
            {
                bool isIsochronous = last.Transfer == UsbTransfer.Isochronous;
                endpoints[^1] = last with
                {
                    HasBursts = isIsochronous && (descriptor[2] > 0 || (descriptor[3] & RepeatBits) > 0),
                    HasStreams = last.Transfer == UsbTransfer.Bulk && (descriptor[3] & StreamBits) > 0,
                };
            }
        }

        return endpoints;
    }

    private static IEnumerable<Descriptor> Of(Kind kind, byte[] raw) => Split(raw).Where(one => one.Kind == kind);

    private static IEnumerable<Descriptor> Split(byte[] raw)
    {
        // Each descriptor starts with its length and type, and the device may lie about both.
        for (int at = 0; at + 2 <= raw.Length && raw[at] >= 2; at += raw[at])
        {
            yield return new Descriptor(raw.AsMemory(at, Math.Min(raw[at], raw.Length - at)));
        }
    }

    private sealed class Descriptor(ReadOnlyMemory<byte> bytes)
    {
        public Kind Kind => (Kind)this[1];

        public byte InterfaceClass => this[5];

        public bool IsBootKeyboard =>
            InterfaceClass == HidClass && this[6] == BootSubclass && this[7] == KeyboardProtocol;

        /// <summary>0 beyond its end.</summary>
        public byte this[int offset] => offset < bytes.Length ? bytes.Span[offset] : (byte)0;
    }
}
