using Hotplugger.Usb;

namespace Hotplugger.Tests.Cli;

public sealed class AssignTests : IDisposable
{
    private const string Original =
        "# mine\nvirtual_machines:\n  win:\n    socket: /qmp # here\n    ports:\n      - 1-1\n";
    private const string Socket = "pci-0000:00:14.0-usbv2-0:";

    private readonly GeneratedHost _host = new GeneratedHost().WithXhci();
    private readonly string _path;

    public AssignTests()
    {
        _path = _host.Write("config.yaml", Original);
        _host.Plug("2-2", usbClass: 8, id: "0781:5581", product: "Stick");
        _host.Provide("2-2", "block", "sdq");
        _host.Plug("1-3", usbClass: 2, id: "0403:6001", product: "Serial");
        _host.Provide("1-3", "tty", "ttyUSB7");
    }

    private string Config => File.ReadAllText(_path);

    public void Dispose() => _host.Dispose();

    [Theory]
    [InlineData("2-2", "2  # Stick")]
    [InlineData("0781:5581", "2  # Stick")]
    [InlineData("/dev/sdq", "2  # Stick")]
    [InlineData("/dev/ttyUSB7", "3  # Serial")]
    [InlineData("Bus 001 Device 002: ID 0403:6001 FTDI", "3  # Serial")]
    [InlineData("host=1-4,usb3=1", "4")]
    public async Task A_socket_is_added_once_and_its_removal_restores_the_file(string port, string entry)
    {
        string assigned = $"{Original}      - {Socket}{entry}\n";
        foreach (string remark in new[] { "Added 1 socket to win", "win has these sockets already" })
        {
            Assert.Contains(remark, await RunAsync(0, ["assign", "win", port]));
            Assert.Equal(assigned, Config);
        }

        foreach (string remark in new[] { "Removed", "No VM lists these sockets" })
        {
            Assert.Contains(remark, await RunAsync(0, ["unassign", port]));
            Assert.Equal(Original, Config);
        }
    }

    [Theory]
    [InlineData("--libvirt debian", "libvirt: debian")]
    [InlineData("--libvirt debian --user alice", "libvirt: debian\n    user: alice")]
    [InlineData("--proxmox 100", "proxmox: 100")]
    public async Task A_new_VM_gets_only_its_address_and_its_ports(string options, string address)
    {
        string remarks = await RunAsync(0, ["assign", "work", "1-5", .. options.Split(' ')]);

        string added = $"  work:\n    {address}\n    ports:\n      - {Socket}5\n";
        Assert.Equal(Original + added, Config);
        Assert.Contains("the daemon is not running", remarks);
    }

    [Theory]
    [InlineData("assign win 1-5 0403:6001", 1, $"fits the devices in {Socket}3 and {Socket}4")]
    [InlineData("assign win 1-5 dead:beef", 1, "no USB device that is plugged in now")]
    [InlineData("assign win 1-5 nonsense", 2, "is not a USB port")]
    [InlineData("assign win", 2, "there is no terminal")]
    [InlineData("assign win 1-5 --socket /other", 1, "is already reached through /qmp")]
    [InlineData("assign no-such-vm 1-5", 1, "to add it, give --socket PATH")]
    [InlineData("assign work 1-5 --socket /qmp", 1, "win")]
    [InlineData("assign work 1-5 --proxmox 7", 1, "is not a Proxmox VM's id")]
    [InlineData("assign win 1-5 --hotkey ctrl-ctrl", 2, "--hotkey needs --switch")]
    [InlineData("assign win 1-5 --switch --hotkey ctrl", 2, "ctrl-ctrl")]
    [InlineData("unassign 1-1.2", 1, "win has 1-1.2 as part of 1-1")]
    public async Task A_refusal_says_why_and_changes_nothing(string arguments, int status, string reason)
    {
        _host.Plug("1-4", usbClass: 2, id: "0403:6001");

        Assert.Contains(reason, await RunAsync(status, arguments.Split(' ')));
        Assert.Equal(Original, Config);
    }

    [Fact]
    public async Task The_switch_is_set_up_with_the_picker_and_goes_with_its_last_socket()
    {
        await RunAsync(0, ["assign", "win", "--switch", "--hotkey", "alt-alt"], typed: "1\n");
        await RunAsync(0, ["assign", "win", "1-5", "--switch", "--hotkey", "ctrl-ctrl"]);
        string block =
            $"switch:\n  ports:\n    - {Socket}3  # Serial\n    - {Socket}5\n  between: [host, win]\n  hotkey: ctrl-ctrl\n";
        Assert.Equal(Original + block, Config);
        Assert.Contains("like this already", await RunAsync(0, ["assign", "win", "2-5", "--switch"]));

        await RunAsync(0, ["unassign", "1-3", "1-5"]);

        Assert.Equal(Original, Config);
    }

    [Fact]
    public async Task A_VM_that_was_not_named_stays_out_of_the_switch()
    {
        File.AppendAllText(_path, "  server: {socket: /server}\n");

        string remarks = await RunAsync(0, ["assign", "win", "1-5", "--switch"]);

        Assert.Contains("It goes between host, win, as 'between' now says", remarks);
        Assert.Equal(["host", "win"], Make.Parsed(Config).SwitchOrder);
    }

    [Fact]
    public async Task A_new_VM_joins_the_order_of_the_switch()
    {
        File.WriteAllText(_path, $"switch: {{ports: 1-5, between: [win, host]}}\n{Original}");

        await RunAsync(0, ["assign", "work", "1-5", "--switch", "--socket", "/work"]);

        Assert.Equal(["win", "host", "work"], Make.Parsed(Config).SwitchOrder);
        Assert.Equal("/work", Make.Parsed(Config).Find("work")?.Endpoint.Socket);
    }

    [Fact]
    public async Task With_no_port_a_list_is_offered_until_the_answer_fits()
    {
        string remarks = await RunAsync(0, ["assign", "win"], typed: "3\n2 1\n");

        Assert.Contains("1 1-3 host Serial 2 2-2 host Stick", remarks);
        Assert.Contains("Type numbers from 1 to 2", remarks);
        Assert.Equal($"{Original}      - {Socket}2  # Stick\n      - {Socket}3  # Serial\n", Config);
    }

    [Theory]
    [InlineData("\n", 1)]
    [InlineData("y\n", 0)]
    [InlineData(null, 0)]
    public async Task The_last_keyboard_needs_a_yes_on_a_terminal_and_gets_a_warning_elsewhere(
        string? typed,
        int status
    )
    {
        _host.Plug("1-6", UsbDevice.HubClass, ports: 2);
        _host.Plug("1-6.1");
        byte[] bootKeyboard = [18, 1, .. new byte[16], 9, 2, 18, 0, 1, 1, 0, 0, 0, 9, 4, 0, 0, 0, 3, 1, 1, 0];
        File.WriteAllBytes($"{_host.Sys}{_host.DevPath("1-6.1")}/descriptors", bootKeyboard);

        Assert.Contains("the host's last USB keyboard", await RunAsync(status, ["assign", "win", "1-6"], typed));
        Assert.Equal(status == 0, Config.Contains($"{Socket}6"));
    }

    [Fact]
    public async Task A_device_rule_is_added_once_is_named_when_it_wins_and_is_taken_out_again()
    {
        _host.Plug("1-4", id: "1050:0407", product: "Key", serial: "A*1");
        Assert.Contains("--device", await RunAsync(0, ["assign", "win", "0403:6001"]));
        await RunAsync(0, ["unassign", "0403:6001"]);

        await RunAsync(0, ["assign", "win", "1-4", "--device"]);
        Assert.Contains("already", await RunAsync(0, ["assign", "win", "1-4", "--device"]));
        Assert.Equal($"{Original}    devices:\n      - {{id: \"1050:0407\", serial: \"A[*]1\"}}  # Key\n", Config);

        const string Warning = $"on line 8. To take that rule out, run 'hotplugger unassign {Socket}4 --device'";
        Assert.Contains(Warning, await RunAsync(1, ["unassign", "1-4"]));
        Assert.Contains(Warning, await RunAsync(0, ["assign", "other", "1-4", "--socket", "/other"]));
        await RunAsync(0, ["unassign", "1-4", "--device"]);
        await RunAsync(0, ["unassign", "--vm", "other"]);
        Assert.Equal($"{Original}    devices:\n", Config);
    }

    [Fact]
    public async Task A_device_that_has_a_twin_or_is_not_there_gets_no_rule()
    {
        _host.Plug("1-4", usbClass: 2, id: "0403:6001", product: "Serial");

        Assert.Contains($"would also fit Serial on {Socket}3", await RunAsync(1, ["assign", "win", "1-4", "--device"]));
        Assert.Contains("nothing is plugged into", await RunAsync(1, ["assign", "win", "1-5", "--device"]));
        Assert.Equal(Original, Config);
    }

    [Theory]
    [InlineData("devices: {id: '1:2'}")]
    [InlineData("devices: [{id: '1:2'}]")]
    [InlineData("devices:\n      id: '1:2'\n      class: hid")]
    [InlineData("devices:\n    - id: '1:2'\n      class: hid")]
    public async Task Rules_are_added_and_taken_out_however_the_list_is_written(string rules)
    {
        _host.Write("config.yaml", $"{Original}    {rules}\n");
        _host.Plug("1-4", id: "0001:0002");

        await RunAsync(0, ["assign", "win", "1-3", "--device"]);
        await RunAsync(0, ["unassign", "1-4", "--device"]);

        Assert.Equal("0403:6001", Assert.Single(Make.Parsed(Config).Vms[0].Devices).Id);
    }

    [Theory]
    [InlineData("[host, a, b]", "host b")]
    [InlineData("[a, b]", "b host")]
    [InlineData("[host, a]", "")]
    public async Task A_VM_is_taken_out_of_the_switch_too(string before, string after)
    {
        string vms = Make.Yaml("a: {libvirt: win11}", "b: {socket: /b}");
        _host.Write("config.yaml", $"{vms}switch:\n  ports: 1-1\n  between: {before}\n");

        await RunAsync(0, ["unassign", "--vm", "win11"]);

        var config = Make.Parsed(Config);
        Assert.Equal(("b", after), (Assert.Single(config.Vms).Name, string.Join(' ', config.SwitchOrder)));
    }

    [Fact]
    public async Task A_VMs_real_name_means_its_entry_and_a_slip_gets_a_suggestion()
    {
        _host.Write("config.yaml", Make.Yaml("games: {libvirt: win11}"));

        Assert.Contains("Added 1 socket to games", await RunAsync(0, ["assign", "win11", "1-3"]));
        Assert.Contains("did you mean 'games'?", await RunAsync(1, ["assign", "gmaes", "1-3"]));
        Assert.Contains("Did you mean 'games'?", await RunAsync(1, ["unassign", "--vm", "Games"]));
        Assert.Contains("the VM comes first", await RunAsync(1, ["assign", "1-3", "games"]));
    }

    [Fact]
    public async Task A_chord_may_be_written_with_a_plus()
    {
        Assert.Contains(
            "use one of: none, ctrl-ctrl",
            await RunAsync(2, ["assign", "win", "1-3", "--switch", "--hotkey", "f12"])
        );
        await RunAsync(0, ["assign", "win", "1-3", "--switch", "--hotkey", "Ctrl+Ctrl"]);

        Assert.Contains("hotkey: ctrl-ctrl", Config);
        Assert.Equal(
            Make.Parsed(Config).Switch?.Hotkey,
            Make.Parsed(Config.Replace("ctrl-ctrl", "ctrl+ctrl")).Switch?.Hotkey
        );
    }

    [Theory]
    [InlineData("\n", 0, true)]
    [InlineData("n\n\n", 1, false)]
    [InlineData("n\ny\n", 0, false)]
    [InlineData(null, 0, false)]
    public async Task The_radio_of_the_hosts_only_keyboard_is_asked_about_also_behind_a_hub(
        string? typed,
        int status,
        bool isExcluded
    )
    {
        _host.Plug("1-6", UsbDevice.HubClass, ports: 2);
        _host.Plug("1-6.1", usbClass: 0xe0, id: "8087:0029", product: "Radio");
        _host.Provide("1-6.1", "bluetooth", "hci0");
        Directory.CreateDirectory($"{_host.Sys}/class/input/input9/id");
        Directory.CreateDirectory($"{_host.Sys}/class/input/input9/capabilities");
        _host.Write("sys/class/input/input9/id/bustype", "0005\n");
        _host.Write("sys/class/input/input9/capabilities/key", "1000000000007 febeffdfffefffff fffffffffffffffe\n");

        Assert.Contains("its only keyboard", await RunAsync(status, ["assign", "win", "1-6"], typed));

        Assert.Equal(status == 0, Config.Contains($"{Socket}6"));
        Assert.Equal(isExcluded, Config.Contains("exclude:\n      - {id: \"8087:0029\"}  # Radio"));
    }

    /// <summary>Returns the remarks as one line.</summary>
    private async Task<string> RunAsync(int expectedStatus, string[] arguments, string? typed = null)
    {
        var (status, _, error) = await VerbRun.RunAsync(_host, [.. arguments, "--config", _path], typed);
        Assert.True(status == expectedStatus, $"Status {status}: {error}");
        return string.Join(' ', error.Split([' ', '\n'], StringSplitOptions.RemoveEmptyEntries));
    }
}
