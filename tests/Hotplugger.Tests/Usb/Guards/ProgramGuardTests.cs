using Hotplugger.Usb.Guards;

namespace Hotplugger.Tests.Usb.Guards;

public sealed class ProgramGuardTests
{
    [Theory]
    [InlineData("systemd")]
    [InlineData("systemd-udevd")]
    [InlineData("systemd-logind")]
    [InlineData("(udev-worker)")]
    [InlineData("steam")]
    [InlineData("winedevice.exe")]
    [InlineData(".fwupd-wrapped")]
    [InlineData(".upowerd-wrappe")]
    [InlineData(".ModemManager-w")]
    public void A_program_that_opens_every_device_keeps_none_also_when_NixOS_has_wrapped_it(string name) =>
        Assert.True(ProgramGuard.IsProbe(name));

    [Theory]
    [InlineData("systemd-cryptse")]
    [InlineData("systemd-homewor")]
    [InlineData("steamer")]
    [InlineData("fwupdtool")]
    [InlineData(".fwupdtool-wrap")]
    public void A_program_whose_name_only_begins_like_one_of_those_keeps_its_device(string name) =>
        Assert.False(ProgramGuard.IsProbe(name));
}
