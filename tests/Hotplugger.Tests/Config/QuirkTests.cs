using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Config;

public sealed class QuirkTests
{
    private const string Quirks =
        "[{id: '046d:*', guest_reset: off}, {class: hid, guest_reset: on, delay: 2}, {class: hid, delay: 3}]";

    [Theory]
    [InlineData("046d:c52b", 3, "off", 2)]
    [InlineData("1234:0001", 3, "on", 2)]
    [InlineData("046d:0825", 14, "off", 9)]
    [InlineData("1234:0001", 14, "uninitialized", 9)]
    public void The_first_quirk_that_sets_a_key_decides_it_and_none_claims_a_device(
        string id,
        byte usbClass,
        string reset,
        int delay
    )
    {
        var written = Make.Configuration($"a: {{socket: /q, delay: 9, quirks: {Quirks}}}");
        var config = Make.Parsed(ConfigDocument.Meaning(written));
        var matcher = new Matcher(config, Topology.Empty);
        var device = Make.Device() with { Id = id, Classes = [usbClass] };

        var settings = matcher.SettingsFor(device, config.Vms[0]);

        Assert.Equal((reset, delay), (settings.GuestReset.Word(), (int)settings.Delay.TotalSeconds));
        Assert.Empty(matcher.OwnerOf(device).Vms);
    }

    [Theory]
    [InlineData("[{id: '046d:*'}]", "this quirk sets nothing; add 'guest_reset', 'delay' or 'take_busy'")]
    [InlineData("[{delay: 1}]", "this quirk does not say which devices it is for")]
    [InlineData("['046d:c52b']", "each entry of 'quirks' is a rule with a setting")]
    [InlineData("[{class: hid, guest_rest: off}]", "did you mean 'guest_reset'?")]
    [InlineData("[{class: hid, guest_reset: never}]", "use one of: uninitialized, off, on")]
    [InlineData("[{class: hid, delay: soon}]", "'soon' is not a delay")]
    [InlineData("[{class: hid, delay: }]", "'delay' has no value")]
    public void A_bad_quirk_gets_one_problem_with_its_place_and_remedy(string quirks, string message)
    {
        var problem = Assert.Single(
            ConfigReader.Parse(Make.Yaml($"a: {{socket: /q, quirks: {quirks}}}"), "/").Problems
        );

        Assert.Equal(2, problem.Place?.Line);
        Assert.Contains(message, problem.Message);
    }
}
