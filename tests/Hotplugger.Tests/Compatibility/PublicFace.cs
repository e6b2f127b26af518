using System.Net.Sockets;
using System.Text;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using Hotplugger.Linux;

namespace Hotplugger.Tests.Compatibility;

/// <summary>Takes an executable through every verb and method, as a user's script would, and records what it prints and stores.</summary>
internal sealed class PublicFace(string executable) : IDisposable
{
    public const string ConfigPath = "/run/config.yaml";
    public const string SwitchConfigPath = "/run/switch.yaml";

    /// <summary>Begins the name of each entry that is recorded with that config.</summary>
    public const string WithSwitch = "with a switch:";

    /// <summary>Within the generated host.</summary>
    public const string GuestPortsFile = "lib/hotplugger/guest-ports.json";

    private const string Config = """
        virtual_machines:
          home:
            reserve: never
            socket: /run/home.qmp
            ports: [1-1, pci-0000:00:14.0-usbv2-0:2]
            exclude: {class: mass-storage, attr: {speed: 480}}
            hubs: xhci.0
            guest_reset: off
          work:
            reserve: never
            socket: /run/work.qmp
            user: root
            devices: {id: '1050:*', serial: 0012, manufacturer: '*', product: 'K*', port: 1-3}
            take_busy: true
          idle:
            reserve: never
            libvirt: win11
            ports: 1-4
            delay: 0.5
        """;

    private const string SwitchConfig = """
        virtual_machines:
          home:
            reserve: never
            socket: /run/switch-home.qmp
            cold_plug: false
            quirks: [{class: hid, guest_reset: off, delay: 0}]
          work:
            reserve: never
            socket: /run/switch-work.qmp
          idle:
            reserve: never
            socket: /run/switch-idle.qmp
        switch:
          ports: [1-1, 1-4]
          between: [host, idle, home, work]
        """;

    private static readonly string[] SwitchVerbs =
    [
        $"check --json {SwitchConfigPath}",
        "status --json",
        "switch --json",
        "status --json",
        "switch idle",
        "switch nobody",
        "switch --json host",
        "attach --json 1-1 work",
        "status --json",
        "reset --json",
        "detach --json 1-3",
        "switch --json work",
        "status --json",
    ];

    private static readonly string[] VerbsWithNoDaemon =
    [
        $"check --json {ConfigPath}",
        "check --json /run/bad.yaml",
        $"check {ConfigPath}",
        $"ports --json --config {ConfigPath}",
        "status",
        "attach 1-1 home",
        "reload",
        "events",
        "nonsense",
        "attach",
        "--help",
        "--version",
        "assign --json --config /run/other.yaml new 1-1 1-2 --socket /run/new.qmp --user root",
        "assign --config /run/other.yaml pve 046d:0000 --proxmox 100",
        "assign --json --config /run/other.yaml pve 1050:0407 --proxmox 100",
        "assign --config /run/other.yaml box 1-4 --libvirt box",
        "assign --config /run/other.yaml box",
        "unassign --json --config /run/other.yaml 1-2",
        "check --json /run/other.yaml",
    ];

    private static readonly string[] Verbs =
    [
        "status --json",
        "status --json 1-1",
        "status --json 2-5",
        "ports --json",
        "doctor --json",
        "reload",
        "attach --json 1-1 work",
        "attach 1-1 idle",
        "attach 1-1 nobody",
        "attach nonsense home",
        "attach 1-99 home",
        "reset --json 1-1",
        "detach --json 1-1",
        "reset --json",
        "qmp --json home query-status",
        "qmp idle query-status",
        "qmp home x y",
        "attach --json 1-2.1 work",
        "detach --json --vm home",
        "detach --json 1-5",
        "status --json",
        "attach --json 1-2.1 1-2.1 work",
        "detach --json 1-5 1-5",
        "replug --json 1-3",
        "replug 1-5",
    ];

    private static readonly string[] Calls =
    [
        """{"method": "org.varlink.service.GetInfo"}""",
        """{"method": "org.varlink.service.GetInterfaceDescription", "parameters": {"interface": "org.example"}}""",
        """{"method": "io.hotplugger.Daemon.Ping"}""",
        """{"method": "io.hotplugger.Daemon.GetStatus", "parameters": null}""",
        """{"method": "io.hotplugger.Daemon.GetPort", "parameters": {"port": "1-2"}}""",
        """{"method": "io.hotplugger.Daemon.GetPort", "parameters": {"port": "x"}}""",
        """{"method": "io.hotplugger.Daemon.GetPort", "parameters": {"port": 1}}""",
        """{"method": "io.hotplugger.Daemon.GetPort", "parameters": {"port": null}}""",
        """{"method": "io.hotplugger.Daemon.GetPort"}""",
        """{"method": "io.hotplugger.Daemon.ListSockets"}""",
        """{"method": "io.hotplugger.Daemon.Diagnose"}""",
        """{"method": "io.hotplugger.Daemon.Follow"}""",
        """{"method": "io.hotplugger.Daemon.Follow", "more": true}""",
        """{"method": "io.hotplugger.Daemon.Attach", "parameters": {"port": "1-1", "vm": "home"}}""",
        """{"method": "io.hotplugger.Daemon.Attach", "parameters": {"port": "1-1", "vm": "nobody"}}""",
        """{"method": "io.hotplugger.Daemon.Attach", "parameters": {"port": "1-1", "vm": "idle"}}""",
        """{"method": "io.hotplugger.Daemon.Attach", "parameters": {"vm": "home"}}""",
        """{"method": "io.hotplugger.Daemon.Detach", "parameters": {"port": "1-1", "vm": null}}""",
        """{"method": "io.hotplugger.Daemon.Detach", "parameters": {}}""",
        """{"method": "io.hotplugger.Daemon.Reset", "parameters": {"prot": "1-1"}}""",
        """{"method": "io.hotplugger.Daemon.Reset"}""",
        """{"method": "io.hotplugger.Daemon.Reload"}""",
        """{"method": "io.hotplugger.Daemon.Qmp", "parameters": {"vm": "home", "command": "stop", "arguments": {}}}""",
        """{"method": "io.hotplugger.Daemon.Qmp", "parameters": {"vm": "home", "command": "stop", "arguments": 1}}""",
    ];

    private readonly JsonObject _record = [];

    public GeneratedHost Host { get; } = CreateHost();

    public JsonObject Record()
    {
        foreach (string verb in VerbsWithNoDaemon)
        {
            Note($"with no daemon: hotplugger {verb}", RunVerb(verb));
        }

        RecordStream("monitor --json", "Plug something", "unplugged", sender: null);

        using var home = new StandInQemu($"{Host.Root}/run/home.qmp");
        using var work = new StandInQemu($"{Host.Root}/run/work.qmp");
        using var daemon = Start("hotpluggerd", $"--config {ConfigPath}");
        foreach (string line in (string[])["-0:1 to home", "-0:2.1 to home", "-0:3 to work", "waits: idle"])
        {
            daemon.AwaitOutput(line);
        }

        Note("guest ids", new JsonArray([.. home.Devices.Order().Select(id => JsonValue.Create(WithoutStamp(id)))]));
        RecordStream("events --json", "Following", "unplugged", daemon);
        foreach (string call in Calls)
        {
            Note($"varlink: {call}", Call(call));
        }

        foreach (string verb in Verbs)
        {
            Note($"hotplugger {verb}", RunVerb(verb));
        }

        daemon.Signal("TERM");
        Note("hotpluggerd's exit status", daemon.AwaitExit());
        foreach (string file in (string[])["overrides.json", "traces.json"])
        {
            Note(file, JsonNode.Parse(File.ReadAllText($"{Host.Root}/run/hotplugger/{file}")));
        }

        Note("guest-ports.json", ReadGuestPorts());
        RecordSwitch();
        return _record;
    }

    public SandboxedProcess Start(string calledAs, string arguments) =>
        new(Host, executable, calledAs, arguments.Split(' '));

    public JsonObject RunVerb(string arguments)
    {
        using var verb = Start("hotplugger", arguments);
        int status = verb.AwaitExit();
        return new JsonObject
        {
            ["status"] = status,
            ["json"] = arguments.Contains("--json") ? JsonNode.Parse(verb.Data) : null,
        };
    }

    public void Dispose() => Host.Dispose();

    private static GeneratedHost CreateHost()
    {
        var host = new GeneratedHost().WithXhci(ports: 5);
        host.Plug("1-1", product: "Tastatür");
        host.Plug("1-2", usbClass: 9, product: "Hub", ports: 2);
        host.Plug("1-2.1", product: "Mouse");
        host.Plug("1-2.2", usbClass: 8, product: "Stick");
        host.Plug("1-3", id: "1050:0407", product: "Key", serial: "0012");
        host.Plug("1-4", product: "Pad");
        host.Write("run/config.yaml", Config);
        host.Write("run/switch.yaml", SwitchConfig);
        host.Write("run/other.yaml", Make.Yaml());
        host.Write("run/bad.yaml", Make.Yaml("a: {sockit: /a}"));
        return host;
    }

    private void RecordSwitch()
    {
        Directory.Delete($"{Host.Root}/run/hotplugger", recursive: true);
        using var home = new StandInQemu($"{Host.Root}/run/switch-home.qmp");
        using var work = new StandInQemu($"{Host.Root}/run/switch-work.qmp");
        using var daemon = Start("hotpluggerd", $"--config {SwitchConfigPath}");
        foreach (string line in (string[])["home is running", "work is running", "idle is not running"])
        {
            daemon.AwaitOutput(line);
        }

        foreach (string verb in SwitchVerbs)
        {
            Note($"{WithSwitch} hotplugger {verb}", RunVerb(verb));
        }

        const string Request = """{"method": "io.hotplugger.Daemon.Switch", "parameters": {"vm": "work"}}""";
        Note($"{WithSwitch} varlink: {Request}", Call(Request));
        daemon.Signal("TERM");
        daemon.AwaitExit();
        string stored = File.ReadAllText($"{Host.Root}/run/hotplugger/overrides.json");
        Note($"{WithSwitch} overrides.json", JsonNode.Parse(stored));
    }

    /// <summary>A verb that runs on, while a device comes and goes.</summary>
    /// <param name="sender">Who must hear the kernel's events, if not the verb itself.</param>
    private void RecordStream(string arguments, string listening, string lastWord, SandboxedProcess? sender)
    {
        using var verb = Start("hotplugger", arguments);
        verb.AwaitOutput(listening);
        sender ??= verb;
        Host.Plug("1-5", product: "Camera");
        sender.SendAsKernel(sender.Uevent("bind", "1-5"));
        verb.AwaitOutput("Camera");
        Host.Unplug("1-5");
        sender.SendAsKernel(sender.Uevent("remove", "1-5"));
        verb.AwaitOutput(lastWord);
        Note($"hotplugger {arguments}", new JsonArray([.. verb.Data.Split('\n').Select(line => JsonNode.Parse(line))]));
    }

    /// <summary>Sorted, as the file has them in the order of the attaches.</summary>
    private JsonNode? ReadGuestPorts()
    {
        var stored = JsonNode.Parse(File.ReadAllText($"{Host.Root}/{GuestPortsFile}"));
        foreach (var vm in Sort(stored?["vms"], "address"))
        {
            Sort(vm?["ports"], "port");
        }
        return stored;

        static JsonArray Sort(JsonNode? node, string key)
        {
            var list = node?.AsArray() ?? [];
            var sorted = list.OrderBy(item => $"{item?[key]}", StringComparer.Ordinal).ToList();
            list.Clear();
            sorted.ForEach(list.Add);
            return list;
        }
    }

    /// <summary>The first reply.</summary>
    private JsonNode? Call(string request)
    {
        using var socket = new Socket(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
        socket.Connect(new UnixDomainSocketEndPoint($"{Host.Root}/run/hotplugger/io.hotplugger.Daemon"));
        socket.Send(Encoding.UTF8.GetBytes(request + '\0'));
        using var reader = new StreamReader(new NetworkStream(socket));
        var reply = new StringBuilder();
        for (int next = reader.Read(); next > 0; next = reader.Read())
        {
            reply.Append((char)next);
        }

        return JsonNode.Parse(reply.ToString());
    }

    /// <summary>The stamp is an inode, which differs from run to run. Only the right one is replaced.</summary>
    private string WithoutStamp(string id)
    {
        string port = Regex.Match(id, @"^hp-(\d+-[\d_]+)").Groups[1].Value.Replace('_', '.');
        uint? inode = (uint?)Files.Status($"{Host.Sys}/bus/usb/devices/{port}")?.Inode;
        return id.Replace($"-{inode:x}", "-INODE");
    }

    private void Note(string what, JsonNode? result)
    {
        while (_record.ContainsKey(what))
        {
            what += " (again)";
        }

        _record[what] = result;
    }
}
