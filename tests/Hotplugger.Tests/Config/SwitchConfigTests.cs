using Hotplugger.Config;
using Hotplugger.Config.Parsing;

namespace Hotplugger.Tests.Config;

public sealed class SwitchConfigTests
{
    private static readonly string Vms = Make.Yaml("win: {socket: /w}", "linux: {socket: /l}");

    [Theory]
    [InlineData("{ports: 1-1}", "host win linux", "none")]
    [InlineData("{ports: [1-1], between: [linux, host], hotkey: meta-meta}", "linux host", "meta-meta")]
    public void The_order_is_the_host_and_then_each_VM_unless_it_is_given(string block, string order, string hotkey)
    {
        var written = Make.Parsed($"{Vms}switch: {block}");

        var config = Make.Parsed(ConfigDocument.Meaning(written));

        Assert.Equal((order, hotkey), (string.Join(' ', config.SwitchOrder), config.Switch?.Hotkey.Word()));
    }

    [Theory]
    [InlineData("[1-1]", "indent 'ports:' below it")]
    [InlineData("{hotkey: ctrl-ctrl}", "list them under 'ports:'")]
    [InlineData("{ports: keyboard}", "is not a USB port")]
    [InlineData("{ports: 1-1, hotky: ctrl-ctrl}", "did you mean 'hotkey'?")]
    [InlineData("{ports: 1-1, hotkey: ctrl-alt}", "use one of: none, ctrl-ctrl, shift-shift, alt-alt, meta-meta")]
    [InlineData("{ports: 1-1, between: [host, mac]}", "use one of: host, win, linux")]
    [InlineData("{ports: 1-1, between: [win, host, win]}", "'win' twice; remove one")]
    [InlineData("{ports: 1-1, between: win}", "needs two names or more")]
    public void A_bad_block_gets_one_problem_with_its_place_and_remedy(string block, string message)
    {
        var problem = Assert.Single(ConfigReader.Parse($"{Vms}switch: {block}", "/").Problems);

        Assert.Equal(4, problem.Place?.Line);
        Assert.Contains(message, problem.Message);
    }

    [Fact]
    public void A_VM_may_be_called_host_only_while_there_is_no_switch()
    {
        string vms = Make.Yaml("host: {socket: /q}");

        Assert.Empty(ConfigReader.Parse(vms, "/").Problems);
        Assert.Contains(
            "rename that VM",
            Assert.Single(ConfigReader.Parse($"{vms}switch: {{ports: 1-1}}", "/").Problems).Message
        );
    }
}
