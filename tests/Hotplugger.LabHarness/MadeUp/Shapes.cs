namespace Hotplugger.LabHarness;

/// <summary>Made-up devices, each built like a kind that people pass to VMs.</summary>
internal static class Shapes
{
    private const int BootKeyboard = 0x030101;
    private const int OtherHid = 0x030000;
    private const int Bluetooth = 0xe00101;
    private const int VendorsOwn = 0xffffff;

    /// <summary>Eight modifiers, a spare byte and six keys in; eight lights out.</summary>
    public static byte[] KeyboardReportDescriptor { get; } =
        Convert.FromHexString(
            "05010906a101"
                + "050719e029e715002501750195088102"
                + "750895018101"
                + "190029652565750895068100"
                + "0508190129082501750195089102"
                + "c0"
        );

    /// <summary>Report 1 has a bit for each of 48 keys, and then the modifiers. Report 2 is a mouse's, of the same length.</summary>
    public static byte[] BitmapReportDescriptor { get; } =
        Convert.FromHexString(
            "05010906a1018501"
                + "05071900292f15002501750195308102"
                + "19e029e795088102"
                + "c0"
                + "05010902a1018502"
                + "09301581257f750895078106"
                + "c0"
        );

    /// <summary>Report 4 has a spare byte, and then a bit for each key. It calls those bits an array.</summary>
    public static byte[] FalseArrayReportDescriptor { get; } =
        Convert.FromHexString("05010906a1018504" + "750895018103" + "0507190029e715002501750195e88100" + "c0");

    /// <summary>Report 0x20 has 14 bytes of its maker's own, as on the third interface of a Unifying receiver.</summary>
    public static byte[] UnifyingReportDescriptor { get; } =
        Convert.FromHexString("0600ff0904a1018520" + "150026ff007508950e" + "09418100" + "09419100" + "c0");

    /// <summary>One report of eight bytes on the page for power devices.</summary>
    public static byte[] UpsReportDescriptor { get; } =
        Convert.FromHexString("05840904a101" + "0930150026ff00750895088102" + "c0");

    /// <summary>The same on a maker's own page, as a keyboard's lights have it.</summary>
    public static byte[] LightsReportDescriptor { get; } =
        Convert.FromHexString("0660ff0961a101" + "0962150026ff00750895088102" + "c0");

    public static Shape Ups { get; } = new("UPS", 18, Speed.Low, [Hid(0, OtherHid, UpsReportDescriptor)]);

    public static Shape LitKeyboard { get; } =
        new("Lit keyboard", 19, Speed.Full, [Hid(0, BootKeyboard), Hid(1, OtherHid, LightsReportDescriptor)]);

    public static Shape Keyboard { get; } = new("Keyboard", 1, Speed.Full, [Hid(0, BootKeyboard)]);

    public static Shape GamingKeyboard { get; } =
        new("Gaming keyboard", 15, Speed.Full, [Hid(0, BootKeyboard, BitmapReportDescriptor), Hid(1, OtherHid)]);

    public static Shape FalseArrayKeyboard { get; } =
        new("False array keyboard", 16, Speed.Full, [Hid(0, OtherHid, FalseArrayReportDescriptor, 0x81)]);

    public static Shape UnifyingReceiver { get; } =
        new(
            "Unifying receiver",
            17,
            Speed.Full,
            [Hid(0, BootKeyboard, KeyboardReportDescriptor, 0x82), Hid(2, OtherHid, UnifyingReportDescriptor, 0x81)]
        );

    public static Shape Receiver { get; } =
        new("Receiver", 2, Speed.Low, [Hid(0, BootKeyboard), Hid(1, OtherHid), Hid(2, OtherHid)]);

    public static Shape Radio { get; } =
        new(
            "Radio",
            3,
            Speed.Full,
            [new(0, Bluetooth, [Interrupt(0x81), .. BulkPair(2, 64)]), .. Streaming(1, Bluetooth, 0x83, 9, 17, 33)]
        );

    public static Shape Camera { get; } =
        new("Camera", 4, Speed.High, [new(0, 0x0e0100, Interrupt(0x83)), .. Streaming(1, 0x0e0200, 0x81, 192, 1024)]);

    public static Shape FastCamera { get; } = Camera with { Name = "Fast camera", Product = 5, Speed = Speed.Super };

    public static Shape BurstingCamera { get; } = FastCamera with { Name = "Bursting camera", Product = 20, Burst = 7 };

    /// <summary>It has the id of a stick for which Linux's driver dvb-usb-dtt200u makes its nodes without asking it anything.</summary>
    public static Shape TvStick { get; } =
        new("TV stick", 0x0301, Speed.High, [new Setting(0, VendorsOwn, [.. BulkPair(1, 512), .. BulkPair(2, 512)])])
        {
            Vendor = 0x14aa,
        };

    public static Shape Headset { get; } =
        new(
            "Headset",
            6,
            Speed.Full,
            [
                new(0, 0x010100),
                .. Streaming(1, 0x010200, 0x01, 192),
                .. Streaming(2, 0x010200, 0x82, 96),
                Hid(3, OtherHid),
            ]
        );

    public static Shape Pad { get; } =
        new(
            "Pad",
            7,
            Speed.Full,
            [
                new Setting(0, 0xff5d01, Interrupt(0x81), Interrupt(0x01)),
                new(1, 0xff5d03, Interrupt(0x82)),
                new(2, 0xfffd13),
            ]
        );

    /// <summary>The extra bytes say that it takes line settings, and that interface 1 carries its data.</summary>
    public static Shape SerialBridge { get; } =
        new(
            "Serial bridge",
            8,
            Speed.Full,
            [
                new Setting(0, 0x020201, Interrupt(0x81))
                {
                    Extra = Convert.FromHexString("0524001001" + "04240202" + "0524060001"),
                },
                new(1, 0x0a0000, BulkPair(2, 64)),
            ]
        );

    public static Shape Modem { get; } =
        new("Modem", 9, Speed.High, Channels(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13));

    public static Shape HighModem { get; } = new("High modem", 10, Speed.High, Channels(0, 2, 3, 8, 19, 20));

    /// <summary>Only its second configuration has no high interface.</summary>
    public static Shape TwoFacedModem { get; } =
        new("Two-faced modem", 11, Speed.High, Channels(0, 3, 19), Channels(12, 13));

    public static Shape Phone { get; } =
        new(
            "Phone",
            12,
            Speed.High,
            [new(0, 0x060101, BulkPair(1, 512))],
            [Hid(0, OtherHid)],
            Channels(0, 1),
            Channels(0, 1, 2)
        );

    public static Shape FastNetworkCard { get; } =
        new(
            "Fast network card",
            13,
            Speed.Super,
            [new(0, VendorsOwn, [.. BulkPair(1, 1024), Interrupt(0x83)])],
            [
                new(0, VendorsOwn, Interrupt(0x83)),
                new(1, 0x0a0000),
                new(1, 0x0a0000, BulkPair(1, 1024)) { Alternate = 1 },
            ]
        );

    /// <summary>Those whose first configuration a guest can set.</summary>
    public static IReadOnlyList<Shape> Ordinary { get; } =
    [Keyboard, Receiver, Radio, Camera, FastCamera, Headset, Pad, SerialBridge, Modem, Phone, FastNetworkCard];

    private static Endpoint Interrupt(int address) => new((byte)address, Transfer.Interrupt, 8);

    private static Endpoint[] BulkPair(int number, ushort packetSize) =>
        [new((byte)number, Transfer.Bulk, packetSize), new((byte)(0x80 + number), Transfer.Bulk, packetSize)];

    private static Setting Hid(byte number, int kind) => Hid(number, kind, KeyboardReportDescriptor);

    private static Setting Hid(byte number, int kind, byte[] reportDescriptor) =>
        new(number, kind, Interrupt(0x81 + number))
        {
            Extra = HidDescriptor(reportDescriptor),
            ReportDescriptor = reportDescriptor,
        };

    /// <summary>For long reports. Only the endpoint 0x81 can send any.</summary>
    private static Setting Hid(byte number, int kind, byte[] reportDescriptor, byte endpoint) =>
        new(number, kind, new Endpoint(endpoint, Transfer.Interrupt, 32))
        {
            Extra = HidDescriptor(reportDescriptor),
            ReportDescriptor = reportDescriptor,
        };

    private static byte[] HidDescriptor(byte[] reportDescriptor) =>
        [9, 0x21, 0x11, 1, 0, 1, 0x22, (byte)reportDescriptor.Length, 0];

    /// <summary>An idle setting, and then one for each packet size.</summary>
    private static IEnumerable<Setting> Streaming(byte number, int kind, byte address, params ushort[] packetSizes)
    {
        yield return new Setting(number, kind);
        foreach (var (index, size) in packetSizes.Index())
        {
            var endpoint = new Endpoint(address, Transfer.Isochronous, size);
            yield return new Setting(number, kind, endpoint) { Alternate = (byte)(index + 1) };
        }
    }

    private static Setting[] Channels(params byte[] numbers) =>
        [.. numbers.Select((number, index) => new Setting(number, VendorsOwn, BulkPair(index + 1, 512)))];
}
