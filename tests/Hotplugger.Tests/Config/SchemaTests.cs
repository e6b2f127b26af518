using System.Text.Json;
using global::Json.Schema;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;

namespace Hotplugger.Tests.Config;

public sealed class SchemaTests
{
    private static readonly string Text = File.ReadAllText(Path.Combine(AppContext.BaseDirectory, "schema.json"));
    private static readonly JsonSchema Schema = JsonSchema.FromText(Text);

    [Fact]
    public void The_schema_has_exactly_the_readers_keys()
    {
        Assert.Equal(VmReader.Keys, KeysOf("vm"));
        Assert.Equal(RuleReader.KeysWithExcept, KeysOf("rule"));
        Assert.Equal(QuirkReader.Keys, KeysOf("quirk"));
        Assert.Equal(SwitchReader.Keys, KeysOf("switch"));

        static IEnumerable<string> KeysOf(string definition) =>
            JsonElement
                .Parse(Text)
                .Member("definitions")
                .Member(definition)
                .Member("properties")
                .EnumerateObject()
                .Select(key => key.Name);
    }

    [Theory]
    [InlineData(
        true,
        """ "socket": "/q", "user": 1000, "ports": "1-1", "hubs": ["a.0"], "delay": 3600, "reserve": "running", "take_busy": true, "guest_reset": "on" """
    )]
    [InlineData(
        true,
        """ "libvirt": "a", "ports": null, "devices": {"serial": 12}, "exclude": [{"id": "1050:*", "attr": {"speed": 12}}], "guest_reset": false """
    )]
    [InlineData(false, """ "ports": ["1-1"] """)]
    [InlineData(true, """ "socket": "/q", "quirks": [{"class": "hid", "delay": 1, "guest_reset": "off"}] """)]
    [InlineData(false, """ "socket": "/q", "quirks": [{"class": "hid"}] """)]
    [InlineData(false, """ "socket": "/q", "quirks": [{"delay": 1}] """)]
    [InlineData(false, """ "socket": "/q", "libvirt": "a" """)]
    [InlineData(true, """ "libvirt": "a", "user": "me" """)]
    [InlineData(true, """ "proxmox": 100 """)]
    [InlineData(false, """ "proxmox": 99 """)]
    [InlineData(false, """ "proxmox": "home" """)]
    [InlineData(false, """ "proxmox": 100, "user": "me" """)]
    [InlineData(false, """ "proxmox": 100, "libvirt": "a" """)]
    [InlineData(false, """ "socket": "" """)]
    [InlineData(false, """ "socket": ["/q"] """)]
    [InlineData(false, """ "socket": "/q", "port": "1-1" """)]
    [InlineData(false, """ "socket": "/q", "delay": -1 """)]
    [InlineData(false, """ "socket": "/q", "delay": 3601 """)]
    [InlineData(false, """ "socket": "/q", "reserve": true """)]
    [InlineData(false, """ "socket": "/q", "take_busy": "maybe" """)]
    [InlineData(false, """ "socket": "/q", "guest_reset": "never" """)]
    [InlineData(false, """ "socket": "/q", "devices": [{}] """)]
    [InlineData(false, """ "socket": "/q", "devices": ["1050:*"] """)]
    [InlineData(false, """ "socket": "/q", "devices": [{"id": "1050"}] """)]
    [InlineData(false, """ "socket": "/q", "exclude": [{"attr": "speed"}] """)]
    [InlineData(true, """ "socket": "/q", "exclude": [{"class": "hid", "except": [{"serial": "1"}]}] """)]
    [InlineData(false, """ "socket": "/q", "exclude": [{"except": [{"serial": "1"}]}] """)]
    [InlineData(
        false,
        """ "socket": "/q", "exclude": [{"class": "hid", "except": {"id": "1:2", "except": {"serial": "1"}}}] """
    )]
    public void The_schema_and_the_reader_agree_on_a_VM(bool valid, string vm) =>
        AssertAgreement(valid, $$"""{"x-a": 1, "virtual_machines": {"a": { {{vm}} } } }""");

    [Theory]
    [InlineData(true, "null")]
    [InlineData(true, """{"ports": "1-1"}""")]
    [InlineData(true, """{"ports": ["1-1"], "between": ["a", "host"], "hotkey": "alt-alt"}""")]
    [InlineData(false, """{"between": ["a", "host"]}""")]
    [InlineData(false, """{"ports": "1-1", "hotkey": true}""")]
    [InlineData(false, """["1-1"]""")]
    public void The_schema_and_the_reader_agree_on_the_switch(bool valid, string block) =>
        AssertAgreement(valid, $$"""{"virtual_machines": {"a": {"socket": "/q"} }, "switch": {{block}} }""");

    private static void AssertAgreement(bool valid, string config)
    {
        var read = ConfigReader.Parse(config, "/").Config;
        Assert.Equal((valid, valid), (read is not null, Schema.Evaluate(JsonElement.Parse(config)).IsValid));
        if (read is not null)
        {
            Assert.True(Schema.Evaluate(JsonElement.Parse(ConfigDocument.Meaning(read))).IsValid);
        }
    }
}
