using System.Text;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;

namespace Hotplugger.Tests.Config;

public sealed class ConfigReaderTests
{
    private const string Clean = """
        virtual_machines:
          büro:
            socket: /etc/hotplugger/vm/qmp
            delay: 0.5
            hubs:
              - xhci.0
            ports:
              - /devices/pci0000:00/0000:00:14.0/usb3/3-5

        """;

    [Fact]
    public void The_Python_scripts_keys_are_understood()
    {
        var vm = Assert.Single(Make.Parsed(Clean.ReplaceLineEndings("\r\n")).Vms);
        Assert.Equal(("büro", "/etc/hotplugger/vm/qmp", 0.5), (vm.Name, vm.Endpoint.Socket, vm.Delay.TotalSeconds));
        Assert.Equal(["xhci.0"], vm.Hubs);
        Assert.Equal((Make.Port("3-5"), new Place(8, 9)), (vm.Ports.Single().Name.Port, vm.Ports.Single().Place));
    }

    [Fact]
    public void The_shipped_config_assigns_nothing_and_its_example_is_valid()
    {
        string shipped = File.ReadAllText(Path.Combine(AppContext.BaseDirectory, "config.yaml"));
        int example = shipped.IndexOf("\nvirtual_machines:", StringComparison.Ordinal);
        Assert.Empty(Make.Parsed(shipped).Vms);
        Assert.NotEmpty(Make.Parsed(shipped[example..].Replace("\n#", "\n")).Vms);
    }

    [Theory]
    [InlineData("utf-8")]
    [InlineData("utf-16")]
    [InlineData("utf-16BE")]
    [InlineData("utf-32")]
    public void Any_Unicode_encoding_with_its_mark_means_the_same_and_is_written_back_as_it_was(string name)
    {
        var encoding = Encoding.GetEncoding(name);
        byte[] bytes = [.. encoding.GetPreamble(), .. encoding.GetBytes(Clean)];

        var source = ConfigText.Decode(bytes, new Problems());

        Assert.Equal(Clean, source?.Text);
        Assert.Equal(bytes, source?.Encode(Clean));
    }

    [Fact]
    public void UTF_16_with_no_mark_is_named_as_the_cause()
    {
        var problems = new Problems();

        Assert.Null(ConfigText.Decode(Encoding.Unicode.GetBytes(Clean), problems));
        Assert.Contains("save it as UTF-8", Assert.Single(problems.InFileOrder()).Message);
    }

    [Theory]
    [InlineData(
        "Virtual_Machines :\r  büro:\r    SOCKET: vm/qmp  # here\r\t\r    ' Delay ': '0.5'\r    Hubs: xhci.0\r    ports:\r      - E: DEVPATH=/devices/pci0000:00/0000:00:14.0/usb3/3-5\r"
    )]
    [InlineData(
        "---\nx-base: &base {delay: 9, hubs: [xhci.0]}\nx-p: &p [/sys/devices/pci0000:00/0000:00:14.0/usb3/3-5/]\nvirtual_machines:\n  büro: {<<: *base, delay: .5, socket: ./vm/qmp, ports: [*p]}\n...\n"
    )]
    public void A_file_as_people_type_it_means_the_same(string text) =>
        Assert.Equal(Understood(Clean), Understood(text));

    [Fact]
    public void What_check_prints_loads_as_the_same_config() =>
        Assert.Equal(Understood(Clean), Understood(Understood(Clean)));

    [Fact]
    public void All_problems_come_at_once_with_place_and_remedy() =>
        Assert.Equal(
            [
                "f:4:1: a tab indents this line, which YAML forbids; use spaces",
                "f:5:5: unknown key 'port' in VM 'a'; did you mean 'ports'?",
                "f:6:5: 'socket' is given twice in VM 'a', first on line 3; join the two, or remove one",
                "f:7:18: '3_2' is not a USB port; run 'hotplugger ports' to list the sockets, or 'hotplugger monitor' to name one by plugging into it",
                "f:8:3: VM 'a' is given twice, first on line 2; join the two, or rename one",
                "f:8:29: 'soon' is not a delay; write seconds from 0 to 3600, such as 1 or 0.5",
            ],
            Problems(
                "virtual_machines:\n  a:\n    socket: /a\n\t\thubs: x\n    port: 3-1\n    Socket: /b\n    ports: [3-1, 3_2]\n  a: {socket: /c/qq, delay: soon}\n"
            )
        );

    [Theory]
    [InlineData("", "f:1:1: there is no 'virtual_machines'")]
    [InlineData("```yaml\nvirtual_machines:\n```", "f:1:1: a Markdown code fence")]
    [InlineData("virtual_machines:\n  - a", "f:2:3: 'virtual_machines' takes each VM's name as a key")]
    [InlineData("virtual_machines:\n  a:\n", "f:2:3: VM 'a' has no settings")]
    [InlineData("virtual_machines:\n  a: {ports: 1-1}", "f:2:3: VM 'a' has no 'socket', 'libvirt' or 'proxmox'")]
    [InlineData("virtual_machines:\n  a: {proxmox: home}", "f:2:16: 'home' is not a Proxmox VM's id")]
    [InlineData(
        "virtual_machines:\n  a: {proxmox: 100}\n  b: {proxmox: '100'}",
        "f:3:3: VM 'b' is the same machine as 'a'"
    )]
    [InlineData("virtual_machines:\n  a: {socket: /a, libvirt: a}", "f:2:28: VM 'a' has both")]
    [InlineData(
        "virtual_machines:\n  a: {libvirt: a, reserve: yes}",
        "f:2:28: 'reserve' cannot be 'yes'; use one of: running, never, always"
    )]
    [InlineData("virtual_machines:\n  a: {libvirt: a, devices: {id: 1050}}", "f:2:33: '1050' is not a USB id")]
    [InlineData("virtual_machines:\n  a: {libvirt: a, devices: {class: disk}}", "f:2:36: 'disk' is not a USB class")]
    [InlineData("virtual_machines:\n  a: {libvirt: a, devices: {serial: }}", "f:2:29: 'serial' has no value")]
    [InlineData("virtual_machines:\n  a: {libvirt: a, devices: [{}]}", "f:2:29: each entry of 'devices' is a rule")]
    [InlineData(
        "virtual_machines:\n  a: {libvirt: a, exclude: {attr: {../x: 1}}}",
        "f:2:36: '../x' is not a sysfs attribute"
    )]
    [InlineData("virtual_machines:\n  a: {socket: ~/qmp}", "f:2:15: '~' means nothing")]
    [InlineData("virtual_machines:\n  a: {socket: [/a, /b]}", "f:2:15: 'socket' takes one value, not a list")]
    [InlineData("virtual_machines:\n  a: {socket: /b\uFFFDro}", "f:2:15: this value has characters that are not UTF-8")]
    [InlineData("virtual_machines:\n  a: {socket: /a, delay: NaN}", "f:2:26: 'NaN' is not a delay")]
    [InlineData(
        "virtual_machines:\n  a: {socket: /a}\n  b: {socket: /x/../a}",
        "f:3:3: VM 'b' is the same machine as 'a'"
    )]
    [InlineData("virtual_machines:\n  a: &a {socket: *a}", "f:2:18: '*a' refers to no anchor")]
    [InlineData("virtual_machines:\n  a: {socket: '/a}", "not valid YAML")]
    [InlineData("virtual_machines:\n---\nvirtual_machines:\n", "f:2:1: a second YAML document")]
    public void A_mistake_is_named(string text, string problem) =>
        Assert.Contains(problem, Assert.Single(Problems(text)));

    [Fact]
    public void Runaway_input_is_refused()
    {
        string aliases =
            "a0: &a0 [x, x]\n"
            + string.Concat(Enumerable.Range(1, 60).Select(n => $"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n"));
        Assert.Contains("expands to more than", Assert.Single(Problems(aliases)));
        Assert.Contains("levels deep", Assert.Single(Problems(new string('[', 500_000))));
        Assert.Contains("larger than 1 MiB", Assert.Single(ConfigReader.Load("/dev/zero").Problems).Message);
    }

    private static string Understood(string text) => ConfigDocument.Meaning(Make.Parsed(text));

    private static List<string> Problems(string text)
    {
        var result = ConfigReader.Parse(text, "/etc");
        Assert.Null(result.Config);
        return [.. result.Problems.Select(problem => problem.In("f"))];
    }

    [Theory]
    [InlineData("14", "if you mean it as decimal, write 'video'")]
    [InlineData("0x14", null)]
    [InlineData("08", null)]
    public void A_class_that_may_be_meant_as_decimal_loads_with_a_warning(string value, string? warning)
    {
        var result = ConfigReader.Parse(Make.Yaml($"a: {{socket: /a, exclude: {{class: {value}}}}}"), "/");

        Assert.NotNull(result.Config);
        Assert.Equal(warning is null ? 0 : 1, result.Warnings.Count);
        Assert.All(result.Warnings, found => Assert.Contains($"{warning}", found.Message));
    }
}
