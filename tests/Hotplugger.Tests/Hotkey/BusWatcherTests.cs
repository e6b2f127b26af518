using System.Buffers.Binary;
using Hotplugger.Config;
using Hotplugger.Hotkey;
using Hotplugger.Linux;

namespace Hotplugger.Tests.Hotkey;

/// <summary>A report is written as DEVICE:HEX, and is filled up with zeros to eight bytes.</summary>
public sealed class BusWatcherTests
{
    private const byte Endpoint = 0x81;
    private const int Stalled = -32;
    private const int Cancelled = -2;

    private static readonly string Bitmap = Convert.ToHexString(Shapes.BitmapReportDescriptor);

    private static readonly string Unifying = Convert.ToHexString(Shapes.UnifyingReportDescriptor);

    private readonly BusWatcher _watcher = new();

    public BusWatcherTests() => Watch(Chord.CtrlCtrl);

    [Theory]
    [InlineData("1:01 1:11 1:10 1:00", 1)]
    [InlineData("1:11 1:00 1:11 1:00", 2)]
    [InlineData("1:11 1:01 1:11 1:00", 1)]
    [InlineData("1:010004 1:00 1:11 1:00", 1)]
    [InlineData("1:11 1:10", 0)]
    [InlineData("1:01 1:00 1:10 1:00", 0)]
    [InlineData("1:11 1:110004 1:11 1:00", 0)]
    [InlineData("1:000004 1:110004 1:11 1:00", 0)]
    [InlineData("1:11 1:10 1:100004 1:00", 0)]
    [InlineData("1:13 1:11 1:00", 0)]
    [InlineData("1:110001010101 1:00", 0)]
    [InlineData("1:01 2:10 1:00 2:00", 0)]
    [InlineData("2:000004 1:11 1:00", 1)]
    [InlineData("2:01 1:11 1:00", 1)]
    [InlineData("9:11 9:00", 0)]
    [InlineData("1:11 9:000004 1:00", 1)]
    public void Only_the_chord_alone_on_one_watched_keyboard_switches(string reports, int switches) =>
        Assert.Equal(switches, Send(reports));

    [Theory]
    [InlineData("3:0100000000000011 3:01", 1)]
    [InlineData("3:0100000000000011 3:02ff 3:01", 1)]
    [InlineData("3:0100000000800011 3:01", 0)]
    [InlineData("3:0200000000000011 3:02", 0)]
    [InlineData("3:11 3:00", 0)]
    [InlineData("4:20010111 4:200101", 1)]
    [InlineData("4:2002010004 4:20010111 4:200101", 1)]
    [InlineData("4:20010101 4:20020110 4:200101 4:200201", 0)]
    [InlineData("4:2001011104 4:200101", 0)]
    [InlineData("4:20010211 4:200102", 0)]
    [InlineData("3:20010111 3:200101", 0)]
    public void The_descriptor_says_where_the_keys_are(string reports, int switches) =>
        Assert.Equal(switches, Send(reports));

    [Theory]
    [InlineData("shift-shift", "22")]
    [InlineData("alt-alt", "44")]
    [InlineData("meta-meta", "88")]
    public void Each_hotkey_has_its_own_keys(string word, string modifiers)
    {
        Watch(Enum.GetValues<Chord>().Single(chord => chord.Word() == word));

        Assert.Equal((0, 1), (Send("1:11 1:00"), Send($"1:{modifiers} 1:00")));
    }

    [Fact]
    public void The_boot_protocol_holds_from_an_accepted_request_to_the_next_configuration()
    {
        const string SetBootProtocol = "210b000000000000";
        const string SetConfiguration = "0009010000000000";

        Request(SetBootProtocol, Stalled);
        Assert.Equal(0, Send("3:11 3:00"));

        Request(SetBootProtocol);
        Assert.Equal(1, Send("3:11 3:00"));

        Request(SetConfiguration);
        Assert.Equal((0, 1), (Send("3:11 3:00"), Send("3:0100000000000011 3:01")));
    }

    [Theory]
    [InlineData("1:11", "1:00")]
    [InlineData("1:01", "1:11 1:00")]
    [InlineData("1:00", "1:11 1:00")]
    public void A_chord_with_a_gap_in_it_does_not_switch_and_the_next_does(string before, string after)
    {
        Send(before);
        _watcher.Gap();

        Assert.Equal((0, 1), (Send(after), Send("1:11 1:00")));
    }

    [Fact]
    public void A_key_that_was_down_when_its_keyboard_moved_blocks_nothing()
    {
        Send("2:000028");
        _watcher.Take(new UsbTransfer(Event('C', isControl: false, device: 2, Cancelled, [])));

        Assert.Equal(1, Send("1:01 1:11 1:00"));
    }

    private static byte[] Event(char kind, bool isControl, int device, int status, byte[] data)
    {
        byte[] header = new byte[UsbTransfer.HeaderSize];
        header[8] = (byte)kind;
        header[9] = isControl ? (byte)2 : (byte)1;
        header[10] = isControl ? (byte)0 : Endpoint;
        header[11] = (byte)device;
        BinaryPrimitives.WriteInt32LittleEndian(header.AsSpan(28), status);
        BinaryPrimitives.WriteInt32LittleEndian(header.AsSpan(36), data.Length);
        return [.. header, .. data];
    }

    private static WatchedInterface Keyboard(int device, string? descriptor = null) =>
        new(device, Stamp: 1, Number: 0, Endpoint, IsBootKeyboard: true, descriptor);

    private void Watch(Chord chord) =>
        _watcher.Watch(new(chord, [Keyboard(1), Keyboard(2), Keyboard(3, Bitmap), Keyboard(4, Unifying)], []));

    /// <summary>Returns how often they switch.</summary>
    private int Send(string reports)
    {
        int switches = 0;
        foreach (string[] parts in reports.Split(' ').Select(report => report.Split(':')))
        {
            byte[] data = Convert.FromHexString(parts[1].PadRight(16, '0'));
            byte[] bytes = Event('C', isControl: false, int.Parse(parts[0]), status: 0, data);
            switches += _watcher.Take(new UsbTransfer(bytes)) ? 1 : 0;
        }

        return switches;
    }

    private void Request(string setup, int status = 0)
    {
        byte[] start = Event('S', isControl: true, device: 3, status: 0, []);
        Convert.FromHexString(setup).CopyTo(start, 40);
        _watcher.Take(new UsbTransfer(start));
        _watcher.Take(new UsbTransfer(Event('C', isControl: true, device: 3, status, [])));
    }
}
