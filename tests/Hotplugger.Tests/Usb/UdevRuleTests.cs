using Hotplugger.Usb;

namespace Hotplugger.Tests.Usb;

public sealed class UdevRuleTests
{
    private const string Off = "ATTR{power/wakeup}=\"disabled\"";

    [Theory]
    [InlineData($"ACTION==\"add\", SUBSYSTEM==\"usb\", {Off}", true)]
    [InlineData($"ACTION==\"add|change\", ATTRS{{idVendor}}==\"046[a-f]\", \\\n  {Off}", true)]
    [InlineData($"KERNELS==\"0000:00:14.0\", ENV{{UNKNOWN}}==\"1\", {Off}", true)]
    [InlineData("KERNEL==\"1-1\", RUN+=\"/bin/sh -c 'echo disabled >/sys%p/power/wakeup'\"", true)]
    [InlineData($"ATTR{{idVendor}}==\"1234\", {Off}", false)]
    [InlineData($"KERNEL!=\"1-*\", {Off}", false)]
    [InlineData($"SUBSYSTEM==\"pci\", {Off}", false)]
    [InlineData($"# {Off}", false)]
    [InlineData($"{Off}\nKERNEL==\"1-1\", ATTR{{power/wakeup}}=\"enabled\"", false)]
    public void The_last_rule_that_fits_a_keyboard_decides_on_its_wake_up(string rules, bool forbids)
    {
        using var host = new GeneratedHost().WithXhci();
        host.Plug("1-1");
        host.Write("run/40-wake.rules", rules);

        Assert.Equal(
            forbids,
            UdevRules.ForbidWakeUp(UdevRules.In([$"{host.Root}/run"]), host.Sys + host.DevPath("1-1"))
        );
    }
}
