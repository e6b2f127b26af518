using Hotplugger.Usb;

namespace Hotplugger.Tests.Usb;

public sealed class OddDeviceTests
{
    [Fact]
    public void Only_the_shapes_with_a_high_interface_are_refused_or_remarked_on()
    {
        Assert.All(Shapes.Ordinary.Select(DeviceOf), device =>
            Assert.Equal((null, null), (OddDevices.Check(device), OddDevices.Remark(device)))
        );
        Assert.Contains(
            "configuration 1, which has interface 19",
            OddDevices.Check(DeviceOf(Shapes.HighModem))?.Reason
        );
        Assert.Null(OddDevices.Check(DeviceOf(Shapes.TwoFacedModem)));
        Assert.EndsWith("choose configuration 2", OddDevices.Remark(DeviceOf(Shapes.TwoFacedModem)));
    }

    [Theory]
    [InlineData(15, false)]
    [InlineData(16, true)]
    public void Interface_16_is_the_first_that_QEMU_cannot_pass(byte number, bool isRefused) =>
        Assert.Equal(
            isRefused,
            OddDevices.Check(Make.Device() with { Configurations = [new(1, [0, number])] }) is not null
        );

    [Theory]
    [InlineData(0, true)]
    [InlineData(2, true)]
    [InlineData(1, false)]
    [InlineData(null, false)]
    public void Any_wrong_answer_is_a_misreport_and_silence_is_none(int? answer, bool misreports)
    {
        Assert.Equal(misreports, OddDevices.MisreportsItsConfiguration(DeviceOf(Shapes.Radio), () => (byte?)answer));
        Assert.False(OddDevices.MisreportsItsConfiguration(DeviceOf(Shapes.Phone), () => (byte?)answer));
    }

    private static UsbDevice DeviceOf(Shape shape)
    {
        var configurations = shape.Configurations.SelectMany((_, index) => shape.ConfigurationDescriptor(index));
        return Make.Device() with
        {
            Configurations = Descriptors.Configurations([.. shape.DeviceDescriptor(), .. configurations]),
        };
    }
}
