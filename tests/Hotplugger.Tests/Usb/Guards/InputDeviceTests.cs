using Hotplugger.Usb.Guards;

namespace Hotplugger.Tests.Usb.Guards;

public sealed class InputDeviceTests
{
    private const string Keyboard = "05010906a101c0";
    private const string Lights = "0660ff0961a101c0";

    [Theory]
    [InlineData(true, Keyboard, Lights)]
    [InlineData(true, "05010902a1010901a100c0c0")]
    [InlineData(true, "05010905a101c0")]
    [InlineData(true, "0b06000100a101c0")]
    [InlineData(true, "050d0902a101c0")]
    [InlineData(false, Lights)]
    [InlineData(false, Keyboard, "06d0f10901a101c0")]
    [InlineData(false, "05840904a101" + "05010906a100c0" + "c0")]
    [InlineData(false, "05010980a101c0")]
    [InlineData(false, "05010906a1")]
    public void Keyboards_mice_pads_and_tablets_are_told_from_security_keys_and_UPSes(
        bool isInput,
        params string[] descriptors
    ) => Assert.Equal(isInput, InputDevices.IsOne(descriptors.Select(Convert.FromHexString)));
}
