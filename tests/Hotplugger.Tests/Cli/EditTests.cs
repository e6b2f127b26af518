using System.Net.Sockets;
using System.Text.Json.Nodes;
using Hotplugger.Control;
using Hotplugger.Linux;

namespace Hotplugger.Tests.Cli;

/// <summary>An edit is one transaction.</summary>
public sealed class EditTests : IDisposable
{
    private readonly Rig _rig = new();

    public EditTests()
    {
        _rig.Host.Plug("1-1", product: "Keyboard");
        _rig.Host.Plug("1-2", id: "1050:0407", product: "Key", serial: "7");
        _rig.Config = Rig.Yaml("ports: []");
    }

    public void Dispose() => _rig.Dispose();

    [Fact]
    public async Task A_device_that_was_attached_by_hand_is_not_taken_for_one_that_the_host_is_using()
    {
        await _rig.StartAsync(_rig.Config);
        await _rig.RunAsync("attach 1-2 a");
        string claimed = Directory.CreateDirectory($"{_rig.Host.Sys}{_rig.Host.DevPath("1-2")}/1-2:1.0").FullName;
        File.CreateSymbolicLink($"{claimed}/driver", "usbfs");

        var (status, _, error) = await _rig.RunAsync("assign a 1-2", typed: "\n");

        Assert.Equal((0, false), (status, error.Contains("Exclude")));
        Assert.DoesNotContain("exclude", _rig.Config);
    }

    [Theory]
    [InlineData("[{id: '1050:*'}, {class: hid}]")]
    [InlineData("\n    - id: '1050:*'\n    - class: hid # all\n      except:\n        - id: '1:2'")]
    [InlineData("\n    - class: hid\n    - id: '1050:*'")]
    public async Task A_rule_that_names_other_devices_too_gets_an_exception_and_only_after_a_yes(string rules)
    {
        string original = $"virtual_machines:\n  a:\n    socket: /run/a\n    devices: {rules}\n";
        _rig.Config = original;

        var (status, _, error) = await _rig.RunAsync("unassign 1-2 --device");
        Assert.Equal((1, original), (status, _rig.Config));
        Assert.Contains("{class: \"hid\"", error);
        Assert.Equal((1, original), ((await _rig.RunAsync("unassign 1-2 --device", typed: "n\n")).Status, _rig.Config));

        await _rig.RunAsync("unassign 1-2 --device", typed: "\n");

        var sockets = (await _rig.JsonAsync($"ports --config {_rig.ConfigPath}"))?["sockets"];
        Assert.Equal(("a", null), ((string?)sockets?[0]?["owner"], (string?)sockets?[1]?["owner"]));
        Assert.DoesNotContain("1050:*", _rig.Config);
    }

    [Fact]
    public async Task A_socket_that_another_VM_has_is_shared_or_moved_and_the_user_is_told_which_beforehand()
    {
        await _rig.StartAsync(Rig.Yaml("ports: 1-2"));

        Assert.Matches("--move.*a has Key on .*, and keeps it", (await _rig.RunAsync("assign b 1-2")).Error);
        string shared = _rig.Config;

        var (_, diff, error) = await _rig.RunAsync("assign b 1-2 --move --dry-run");
        Assert.Equal("-   a: {socket: /run/a, ports: 1-2}\n+   a: {socket: /run/a, ports: []}\n", diff);
        Assert.Matches("Key on .* would move from a to b", error);
        Assert.Equal((shared, 1), (_rig.Config, _rig.A.Devices.Count));

        Assert.Matches("will move from a to b.*Removed", (await _rig.RunAsync("assign b 1-2", typed: "y\n")).Error);
        Assert.Equal((0, 1), (_rig.A.Devices.Count, _rig.B.Devices.Count));
    }

    [Fact]
    public async Task A_name_with_a_replacement_character_spoils_no_later_edit()
    {
        _rig.Config = "virtual_machines:\n  a:\n    socket: /run/a\n";
        _rig.Host.Plug("1-3", product: "Caf\uFFFD");

        Assert.Equal(
            (0, 0),
            ((await _rig.RunAsync("assign a 1-3")).Status, (await _rig.RunAsync("assign a 1-4")).Status)
        );
    }

    [Fact]
    public async Task A_config_is_not_written_past_its_limit()
    {
        string full = $"{_rig.Config}#".PadRight((1024 * 1024) - 4, 'x');
        _rig.Config = full;

        var (status, _, error) = await _rig.RunAsync("assign a 1-3");

        Assert.Equal((1, true, true), (status, error.Contains("1 MiB"), _rig.Config == full));
    }

    [Fact]
    public async Task An_access_list_is_kept()
    {
        File.SetUnixFileMode(_rig.ConfigPath, UnixFileMode.UserRead | UnixFileMode.UserWrite);
        uint user = Tmds.Linux.LibC.getuid();
        Assert.Equal(0, AccessList.Add(_rig.ConfigPath, user));

        await _rig.RunAsync("assign a 1-3");

        Assert.True(AccessList.Names(_rig.ConfigPath, user));
        Assert.Contains("0:3", _rig.Config);
    }

    [Fact]
    public async Task A_JSON_config_stays_JSON()
    {
        _rig.Config = """{"virtual_machines": {"a": {"socket": "/run/a"}}}""";
        string[] edits =
        [
            "assign a 1-3",
            "assign new 1-4 --proxmox 100",
            "assign a 1-2 --device",
            "assign a 1-5 --switch --hotkey alt-alt",
            "assign new 1-5 --switch --hotkey ctrl-ctrl",
            "unassign --vm a",
        ];
        foreach (string edit in edits)
        {
            Assert.Equal((edit, 0), (edit, (await _rig.RunAsync(edit)).Status));
            Assert.NotNull(JsonNode.Parse(_rig.Config));
        }
    }

    [Fact]
    public async Task The_advice_for_ports_that_others_share_gives_a_config_that_loads()
    {
        _rig.Config = Rig.Yaml("ports: &p [1-1]", "ports: *p");

        var (status, _, error) = await _rig.RunAsync("assign a 1-3");

        Assert.Equal(1, status);
        string advised = error.Split("write '")[1].Split('\'')[0].Replace("ANCHOR", "p");
        Assert.Equal(
            [2, 1],
            Make.Parsed($"x-shared: &p [1-1]\n{Rig.Yaml(advised, "ports: *p")}").Vms.Select(vm => vm.Ports.Count)
        );
    }

    [Fact]
    public async Task A_lock_on_the_folder_holds_up_no_edit_and_edits_at_once_lose_nothing()
    {
        using var holder = new SandboxedProcess(
            _rig.Host,
            "/usr/bin/flock",
            "flock",
            "-F",
            _rig.Host.Root,
            "sh",
            "-c",
            "echo held; exec sleep 100"
        );
        holder.AwaitOutput("held");

        var edits = Enumerable.Range(3, 3).Select(port => Task.Run(() => _rig.RunAsync($"assign a 1-{port}")));
        await Task.WhenAll(edits).WaitAsync(TimeSpan.FromSeconds(60));

        Assert.Equal(3, Make.Parsed(_rig.Config).Vms[0].Ports.Count);
    }

    [Fact]
    public async Task An_edit_that_cannot_reach_a_running_daemon_says_so_and_writes_nothing()
    {
        await _rig.StartAsync(_rig.Config);
        var others = Enumerable
            .Range(0, 40)
            .Select(_ => UnixSockets.Connect($"{_rig.Host.Root}{ControlSocket.Path}", out SocketError _))
            .ToList();

        var (status, _, error) = await _rig.RunAsync("assign a 1-3");

        others.ForEach(socket => socket?.Dispose());
        Assert.Equal((3, true, Rig.Yaml("ports: []")), (status, error.Contains("too many open"), _rig.Config));
    }
}
