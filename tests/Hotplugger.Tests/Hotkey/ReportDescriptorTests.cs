using Hotplugger.Hotkey;

namespace Hotplugger.Tests.Hotkey;

public sealed class ReportDescriptorTests
{
    private const string Modifiers = "0507 19e0 29e7 7501 9508 8102";
    private const string SpareByte = "7508 9501 8101";
    private const string SixKeys = "0507 1900 29ff 1500 7508 9506 8100";
    private const string Lights = "0508 1901 2905 7501 9508 9102";

    [Theory]
    [InlineData($"{Modifiers} {SpareByte} {Lights} {SixKeys}", "11ff000000000000", 0x11, false)]
    [InlineData($"{Modifiers} {SpareByte} {SixKeys}", "0100000000000004", 0x01, true)]
    [InlineData($"{Modifiers} {SpareByte} {SixKeys}", "11000000", 0x11, false)]
    [InlineData($"{Modifiers} {SpareByte} {SixKeys}", "110004", 0x11, true)]
    [InlineData("0507 19e0 29e7 1500 7501 9508 8100", "00", 0, false)]
    [InlineData("0507 19e0 29e7 1500 7501 9508 8100", "11", 0x11, false)]
    [InlineData(SixKeys, "e0e400000000", 0x11, false)]
    [InlineData($"8505 {SpareByte} {Modifiers}", "05ff22", 0x22, false)]
    [InlineData($"7504 9501 8101 {Modifiers}", "1f01", 0x11, false)]
    [InlineData("0501 19e0 29e7 0507 7501 9508 8102", "11", 0x11, false)]
    [InlineData("0501 1be0000700 2be7000700 7501 9508 8102", "11", 0x11, false)]
    [InlineData("0507 09e4 09e0 7501 9502 8102", "01", 0x10, false)]
    [InlineData($"0507 7501 9508 a4 {Lights} 7508 b4 19e0 29e7 8102", "11", 0x11, false)]
    public void Keys_are_found_wherever_a_keyboard_puts_them(
        string descriptor,
        string report,
        byte modifiers,
        bool hasOther
    )
    {
        var found = Read(descriptor).Read(Convert.FromHexString(report));

        Assert.Equal(new Keys(modifiers, hasOther), found?.Keys);
    }

    [Theory]
    [InlineData("0509 1901 2908 7501 9508 8102")]
    [InlineData($"{Modifiers} 75")]
    [InlineData($"{Modifiers} b4")]
    [InlineData($"{Modifiers} a4 a4 a4 a4 a4 a4 a4 a4 a4")]
    [InlineData($"8500 {Modifiers}")]
    [InlineData("0507 1900 29ff 7508 96ffff 8100")]
    [InlineData("0507 1900 29ff 7540 9501 8100")]
    public void One_for_a_mouse_or_beyond_a_limit_has_no_keys(string descriptor) =>
        Assert.Empty(Read(descriptor).Fields);

    private static ReportLayout Read(string hex) => ReportDescriptor.Read(Convert.FromHexString(hex.Replace(" ", "")));
}
