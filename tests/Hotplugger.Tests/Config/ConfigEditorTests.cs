using System.Text;
using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Config.Parsing;
using Hotplugger.Linux;

namespace Hotplugger.Tests.Config;

public sealed class ConfigEditorTests
{
    /// <summary>What stands between « and » is what the edit must add.</summary>
    [Theory]
    [InlineData(
        "# top\nvirtual_machines:\n  a:\n    ports:\n      - 1-1 # one«\n      - 1-2  # Mouse»\n\n    # about the socket\n    socket: /a\n  b: {socket: /b}\n"
    )]
    [InlineData(
        "virtual_machines:\r\n    a:\r\n        socket: /a\r\n        Ports:\r\n        - 1-1«\r\n        - 1-2  # Mouse»"
    )]
    [InlineData("virtual_machines:\n  a:\n    socket: /a\n    ports:«\n      - 1-2  # Mouse»\n    delay: 1\n")]
    [InlineData(
        "virtual_machines:\n  a:\n    socket: /a\n    hubs:\n      - x.0«\n    ports:\n      - 1-2  # Mouse»\n# end\n"
    )]
    [InlineData("virtual_machines:\n  a:\n    socket: /a\n    ports: [1-1«, \"1-2\"» ] # flow\n")]
    [InlineData("virtual_machines:\n  a:\n    socket: /a\n    ports: [«\"1-2\"»]\n")]
    [InlineData("virtual_machines:\n  a:\n    socket: /a\n    ports: «[»1-1«, \"1-2\"]» # single\n")]
    [InlineData(
        "x-p: &p [1-1]\nvirtual_machines:\n  a:\n    socket: /a\n    ports: «[»*p«, \"1-2\"]»\n  b: {socket: /b, ports: *p}\n"
    )]
    [InlineData(
        "x-p: &p {ports: [1-1]}\nvirtual_machines:\n  a:\n    <<: *p\n    socket: /a«\n    ports:\n      - 1-1\n      - 1-2  # Mouse»\n  b: {<<: *p, socket: /b}\n"
    )]
    [InlineData("virtual_machines:\n  a: {socket: /a«, ports: [\"1-2\"]»}\n")]
    [InlineData("virtual_machines:«\n  a:\n    socket: /a\n    ports:\n      - 1-2  # Mouse»\n\n#  example:\n")]
    [InlineData(
        "virtual_machines:\n    b:\n        socket: /b«\n    a:\n        socket: /a\n        ports:\n            - 1-2  # Mouse»\n"
    )]
    [InlineData(
        "{\"virtual_machines\": {\"b\": {\"socket\": \"/b\"}«, \"a\": {\"socket\": \"/a\", \"ports\": [\"1-2\"]}»}}"
    )]
    public void Only_the_new_port_is_added(string marked)
    {
        string before = string.Concat(marked.Split('«', '»').Where((_, index) => index % 2 == 0));
        Assert.Equal(marked.Replace("«", "").Replace("»", ""), Edit(before));
    }

    /// <summary>What stands between « and » is what the edit must remove.</summary>
    [Theory]
    [InlineData("    ports:\n      - 1-1 # one\n«      - 1-2 # two\n»      # three\n      - 1-3\n")]
    [InlineData("    ports:\r\n«    - 1-2\r\n»    delay: 1\r\n")]
    [InlineData("    ports: [«1-2, »1-3] # flow\n")]
    [InlineData("    ports: [1-1«, '1-2'»]\n")]
    [InlineData("    ports: [«1-2»]\n")]
    [InlineData("    ports:\n«      - usb0: host=1-2\n»      - 1-3\n")]
    [InlineData("    ports: &p [1-1«, 1-2»]\n  b: {socket: /b, ports: *p}\n  c: {socket: /c, ports: [«1-2»]}\n")]
    public void Only_the_unwanted_port_is_removed(string marked)
    {
        const string Start = "virtual_machines:\n  a:\n    socket: /a\n";
        string before = Start + marked.Replace("«", "").Replace("»", "");
        string after = Start + string.Concat(marked.Split('«', '»').Where((_, index) => index % 2 == 0));
        Assert.Equal(
            after,
            new ConfigEditor("/").RemovePorts(before, config =>
                config.PortEntries.Where(entry => entry.Name.Text == "1-2")
            )
        );
    }

    [Fact]
    public void An_empty_map_gives_way_to_the_first_VM() =>
        Assert.Equal(
            "virtual_machines: # none\n  a:\n    socket: /a\n    ports:\n      - 1-2  # Mouse\n",
            Edit("virtual_machines: {} # none\n")
        );

    [Fact]
    public void A_list_that_another_VM_shares_is_not_edited() =>
        Assert.Null(
            Edit("virtual_machines:\n  a:\n    socket: /a\n    ports: &p\n      - 1-1\n  b: {socket: /b, ports: *p}\n")
        );

    [Fact]
    public void Saving_keeps_the_encoding_the_mode_and_the_link()
    {
        using var host = new GeneratedHost();
        string real = $"{host.Root}/real",
            link = $"{host.Root}/link";
        File.WriteAllText(real, "old", Encoding.Unicode);
        File.SetUnixFileMode(real, (UnixFileMode)0b110_110_000);
        File.CreateSymbolicLink(link, real);

        var source = Assert.IsType<ConfigText>(ConfigText.Read(link, new Problems()));
        Assert.True(FileSwap.TryReplace(link, source.Bytes, source.Encode("ü")));
        Assert.False(FileSwap.TryReplace(link, source.Bytes, source.Encode("too late")));

        Assert.Equal([0xff, 0xfe, 0xfc, 0], File.ReadAllBytes(real));
        Assert.Equal(((UnixFileMode)0b110_110_000, real), (File.GetUnixFileMode(real), new FileInfo(link).LinkTarget));
        Assert.Equal(2, Directory.GetFiles(host.Root).Length);
    }

    private static string? Edit(string text)
    {
        var vm = Make.Parsed(text).Find("a") ?? new VmConfig("a", new VmEndpoint("/a"));
        return new ConfigEditor("/").AddPorts(text, vm, [new NewPort(Make.Name("1-2"), "Mouse")]);
    }
}
