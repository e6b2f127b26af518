namespace Hotplugger.LabHarness;

/// <summary>The kernel's numbers.</summary>
internal enum Speed : byte
{
    Low = 1,
    Full = 2,
    High = 3,
    Super = 5,
}

internal enum Transfer : byte
{
    Isochronous = 1,
    Bulk = 2,
    Interrupt = 3,
}

/// <param name="Address">With the top bit set, it sends to the host.</param>
internal sealed record Endpoint(byte Address, Transfer Transfer, ushort PacketSize);

/// <summary>One alternate setting of an interface.</summary>
/// <param name="Kind">Class, subclass and protocol, as in <c>0x030101</c>.</param>
internal sealed record Setting(byte Interface, int Kind, params Endpoint[] Endpoints)
{
    public byte Alternate { get; init; }

    /// <summary>The descriptors of its class, which come before its endpoints.</summary>
    public byte[] Extra { get; init; } = [];

    public byte[]? ReportDescriptor { get; init; }
}

/// <summary>A made-up device's descriptors.</summary>
/// <param name="Configurations">Their values count from 1.</param>
internal sealed record Shape(string Name, ushort Product, Speed Speed, params Setting[][] Configurations)
{
    /// <summary>By default that of pid.codes, which keeps its lowest product ids for tests.</summary>
    public ushort Vendor { get; init; } = 0x1209;

    /// <summary>How many more packets each isochronous endpoint sends in one go, at SuperSpeed.</summary>
    public byte Burst { get; init; }

    /// <summary>A real device's own descriptors: that of the device, then one for each configuration.</summary>
    public byte[][]? Recorded { get; init; }

    public int ConfigurationCount => Recorded?.Length - 1 ?? Configurations.Length;

    public byte[] DeviceDescriptor() => Recorded?[0] ?? MakeDeviceDescriptor();

    public byte[] ConfigurationDescriptor(int index) => Recorded?[index + 1] ?? MakeConfigurationDescriptor(index);

    private static byte[] Word(int value) => [(byte)value, (byte)(value >> 8)];

    private byte[] MakeDeviceDescriptor()
    {
        const byte ProductString = 1;
        ushort version = Speed == Speed.Super ? (ushort)0x0300 : (ushort)0x0200;
        byte controlPacket = Speed switch
        {
            Speed.Low => 8,
            Speed.Super => 9,
            _ => 64,
        };
        byte[] ids = [.. Word(Vendor), .. Word(Product), .. Word(0x0100)];
        return
        [
            18,
            1,
            .. Word(version),
            0,
            0,
            0,
            controlPacket,
            .. ids,
            0,
            ProductString,
            0,
            (byte)Configurations.Length,
        ];
    }

    private byte[] MakeConfigurationDescriptor(int index)
    {
        const byte CanWakeTheHost = 0xa0;
        const byte Power = 50;
        var settings = Configurations[index];
        byte[] body = [.. settings.SelectMany(Describe)];
        int interfaces = settings.DistinctBy(setting => setting.Interface).Count();
        return [9, 2, .. Word(9 + body.Length), (byte)interfaces, (byte)(index + 1), 0, CanWakeTheHost, Power, .. body];
    }

    private byte[] Describe(Setting setting)
    {
        byte[] kind = [(byte)(setting.Kind >> 16), (byte)(setting.Kind >> 8), (byte)setting.Kind];
        byte[] head = [9, 4, setting.Interface, setting.Alternate, (byte)setting.Endpoints.Length, .. kind, 0];
        return [.. head, .. setting.Extra, .. setting.Endpoints.SelectMany(Describe)];
    }

    private byte[] Describe(Endpoint endpoint)
    {
        byte interval = endpoint.Transfer switch
        {
            Transfer.Bulk => 0,
            Transfer.Isochronous => 1,
            _ => 10,
        };
        int bytesPerInterval = endpoint.Transfer == Transfer.Bulk ? 0 : endpoint.PacketSize;
        byte burst = endpoint.Transfer == Transfer.Isochronous ? Burst : (byte)0;
        byte[] companion = Speed == Speed.Super ? [6, 0x30, burst, 0, .. Word(bytesPerInterval)] : [];
        return [7, 5, endpoint.Address, (byte)endpoint.Transfer, .. Word(endpoint.PacketSize), interval, .. companion];
    }
}
