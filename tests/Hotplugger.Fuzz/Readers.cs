using System.Text;
using Hotplugger.Cli.Inspecting;
using Hotplugger.Cli.Reporting;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;
using Hotplugger.Daemon;
using Hotplugger.Hotkey;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Events;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;
using Hotplugger.Vms.Libvirt;
using Hotplugger.Vms.Qmp;
using Xunit;

namespace Hotplugger.Fuzz;

/// <summary>What must hold of a reader whatever the bytes, and valid input to start from.</summary>
internal sealed record Reader(Action<byte[]> Check, params byte[][] Samples)
{
    public Reader(Action<byte[]> check, params string[] samples)
        : this(check, [.. samples.Select(Encoding.UTF8.GetBytes)]) { }
}

/// <summary>The fuzzer and the property tests share these.</summary>
internal static class Readers
{
    public static Dictionary<string, Reader> All { get; } =
        new()
        {
            ["uevent"] = new(
                CheckUevent,
                "bind@/d\0ACTION=bind\0DEVPATH=/devices/x/usb1/1-2/1-2.3\0SUBSYSTEM=usb\0DEVTYPE=usb_device\0",
                "add@/d\0ACTION=add\0DEVPATH=/devices/x/usb1/1-2/1-2:1.0\0SUBSYSTEM=usb\0DEVTYPE=usb_interface\0"
            ),
            ["descriptors"] = new(
                CheckDescriptors,
                Convert.FromHexString(
                    "120100000000000000000000000000000000"
                        + "090212000101000000"
                        + "090400000008000100"
                        + "090401000003010200"
                )
            ),
            ["report-descriptor"] = new(
                CheckReportDescriptor,
                Convert.FromHexString("05010906a101" + "050719e029e7750195088102" + "1900" + "2aff00750895068100c0"),
                Convert.FromHexString("8501a4" + "1b00000700" + "2be7000700750195e88102" + "b48502050909019108")
            ),
            ["qmp"] = new(
                input => Assert.Equal(Frame(input, chunk: 4096), Frame(input, chunk: 3)),
                """{"return": {"a": [1, "\"}"]}, "id": 1}{"error": {"class": "X", "desc": "\u00e9"}}"""
            ),
            ["port"] = new(
                CheckPort,
                "pci-0000:00:14.0-usbv2-0:1.4",
                "KERNEL[1.2] add /devices/pci0000:00/usb3/3-1/3-1:1.0/3-1-port2 (usb)",
                "usb3-port1",
                "3-1.4:1.0",
                "/dev/serial/by-path/platform-1c14000.usb-usb-0:1.2:1.0-port0",
                "pci-0000_06_00_3-usb-0_6_3",
                "usb0: host=1-1.3,usb3=1",
                "-device usb-host,hostbus=1,hostport=3.1",
                "Bus 1, Addr 17, Port 1.3, Speed 12 Mb/s",
                "ACTION==\"add\", KERNELS==\"1-1.3.1\"",
                "[1.2] usb 1-14: reset full-speed USB device",
                "usb-0000:2d:00.3-3.1.4/input4",
                "Bus 001 Device 004: ID 046d:c52b",
                "vendorid=0x5ac,productid=0x12a8"
            ),
            ["varlink"] = new(
                CheckVarlink,
                """{"method": "org.varlink.service.GetInterfaceDescription", "parameters": {"interface": "io.hotplugger.Daemon"}}"""
                    + '\0',
                """{"method": "io.hotplugger.Daemon.Qmp", "parameters": {"vm": "\u00e9", "command": "c", "arguments": {"a": [1e3]}}, "more": true}"""
                    + "\0{}\0"
            ),
            ["libvirt"] = new(
                CheckLibvirt,
                Message(type: 1, status: 0, new XdrWriter().Int(1).Domain(new("win11", Guid.Empty, 3))),
                Message(type: 1, status: 1, new XdrWriter().Int(42).Int(10).Int(1).Text("no domain")),
                Message(type: 2, status: 0, new XdrWriter().Int(1).Domain(new("win11", Guid.Empty, 3)).Int(2).Int(0))
            ),
            ["stored"] = new(
                CheckStored,
                """{"vms": [{"address": "/q", "hubs": ["x.0"], "ports": [{"bus": "x.0", "port": 1, "socket": "1-1"}]}]}""",
                """{"vms": [null]}""",
                """{"ports": [{"port": "1-1", "vm": "w"}], "detached_vms": ["w"], "by_hand": [{"port": "1-2"}], "switch": {"place": "w"}}""",
                """{"ports": [null], "detached_vms": [null]}""",
                """{"virtual_machines": {"w": {"socket": "/q", "ports": ["1-1"]}}, "x-config": "/c", "x-ports": ["1-1"]}""",
                """{"virtual_machines": {"w": null}, "x-config": "/c", "x-ports": [null]}"""
            ),
            ["report"] = new(
                CheckReport,
                """
                {"format": 1, "versions": {}, "status": null, "doctor": [], "vms": [], "journal": [], "unread": [],
                "config": {"path": "/c", "understood": {"virtual_machines": {"w": {"socket": "/q", "ports": ["1-1"], "devices": [{"attr": {"a": "*"}}]}}}},
                "usb": {"buses": [{"number": 1, "controller": "/devices/x", "revision": 2, "controller_id": "platform-x"},
                {"number": 2, "controller": "/devices/x", "revision": 3, "controller_id": "platform-x"}],
                "hubs": [{"kernel": "usb1", "port_count": 2, "id": ""}, {"kernel": "usb2", "port_count": 2, "id": ""}, {"kernel": "1-2", "port_count": 1, "id": "2109:3431"}],
                "ports": [{"kernel": "1-1", "location": 1, "peer": "2-1"}, {"kernel": "2-1", "location": 1, "peer": "1-1"}],
                "devices": [{"kernel": "1-2", "number": 2, "id": "1209:0001", "speed": 12, "manufacturer": "", "product": "P", "serial": "",
                "built_in": false, "descriptors": "090400000003010100", "interfaces": [{"number": 0}], "attributes": {"a": "b"}}]}}
                """
            ),
            ["config"] = new(
                CheckConfig,
                "x-a: &a {delay: 0.5}\nvirtual_machines:\n  w:\n    <<: *a\n    socket: \"/q\\x41\"\n    ports:\n      - 3-1 # c\n    hubs: [x.0]\n"
                    + "    exclude: {id: '0x46d:[a-c]*', class: hid, attr: {a: b}}\n    reserve: >\n      always\n    quirks: [{class: 3, delay: 1, guest_reset: off}]\n"
                    + "switch:\n  ports: [1-1, 1-2]\n  between: [host, w]\n  hotkey: ctrl-ctrl\n"
            ),
        };

    private static void CheckUevent(byte[] input)
    {
        if (Uevent.Parse(input) is { } uevent)
        {
            Assert.Equal(uevent.Port, UsbPort.Parse(uevent.Port.ToString()));
        }
    }

    private static void CheckDescriptors(byte[] input)
    {
        var device = new UsbDevice(default, "1209:0001", 480, Descriptors.Classes(input))
        {
            Configurations = Descriptors.Configurations(input),
        };
        bool isKeyboard = Descriptors.IsKeyboard(input) || Descriptors.HasBootKeyboard(input);
        bool hasHighInterface = device.Configurations.SelectMany(one => one.Interfaces).Any(number => number > 15);

        Assert.True(device.Classes.Contains((byte)3) || !isKeyboard);
        Assert.True(device.Classes.Contains((byte)3) || Descriptors.HidInterfaces(input).Count == 0);
        Assert.Equal(hasHighInterface, OddDevices.Check(device) is not null ^ OddDevices.Remark(device) is not null);
    }

    /// <summary>The same bytes serve as the reports, whole and cut short.</summary>
    private static void CheckReportDescriptor(byte[] input)
    {
        var layout = ReportDescriptor.Read(input);
        List<KeyField> fields = [.. layout.Fields.Values.SelectMany(ofOneReport => ofOneReport)];
        Assert.InRange(fields.Count, 0, 64);
        Assert.All(fields, field => Assert.InRange(field.Start + field.Size * field.Count, field.Start + 1, 8 * 1024));

        foreach (byte id in layout.Fields.Keys)
        {
            byte[] report = [id, .. input, .. new byte[1024]];

            Assert.Equal(id, layout.Read(report)?.Id);
            Assert.Equal(id, layout.Read(report.AsSpan(..2))?.Id);
        }
    }

    private static List<string> Frame(byte[] input, int chunk)
    {
        var (framer, seen) = (new QmpFramer(), new List<string>());
        try
        {
            foreach (byte[] part in input.Chunk(chunk))
            {
                framer.Feed(part, message => seen.Add(new QmpReply(message).Error ?? message.GetRawText()));
            }
        }
        catch (GarbageException e)
        {
            seen.Add(e.Message);
        }
        return seen;
    }

    private static void CheckPort(byte[] input)
    {
        if (PortName.Parse(Encoding.UTF8.GetString(input), out string problem) is { } name)
        {
            Assert.Equal(name, PortName.Parse(name.Text, out _));
        }
        else
        {
            Assert.Equal(PlainText.Of(problem), problem);
        }
    }

    private static void CheckVarlink(byte[] input)
    {
        var service = new VarlinkService();
        service.Add(DaemonInterface.Qmp, (asked, _) =>
            Task.FromResult(new QmpPassedReply(PublicJson.ToElement(asked)))
        );
        using var connection = new Conversation(input);
        service.ServeAsync(connection, new Caller(new(0, 1, []), Access.Root), default).GetAwaiter().GetResult();
        Assert.InRange(connection.Replies.Count, 0, input.Count(next => next == 0));
        Assert.All(connection.Replies, reply =>
            Assert.True(Json.Parse(reply.AsSpan(..^1))?.Member("parameters").Exists())
        );
    }

    private static void CheckLibvirt(byte[] input)
    {
        try
        {
            var message = RpcMessage.ReadAsync(new MemoryStream(input)).GetAwaiter().GetResult();
            var domains = message.IsEvent ? [message.Subject()] : message.Result().List(message.Body.Domain);
            Assert.InRange(domains.Sum(domain => domain.Name.Length + 24), 0, input.Length);
        }
        catch (Exception e) when (e is IOException or LibvirtException)
        {
            Assert.Equal(PlainText.Of(e.Message), e.Message);
        }
    }

    private static void CheckConfig(byte[] input)
    {
        var result = ConfigReader.Parse(ConfigText.Decode(input, new Problems())?.Text ?? "", "/etc");
        Assert.Equal(result.Config is null, result.Problems.Count > 0);
        Assert.All(result.Problems.Take(100), problem => Assert.True(problem.Place is { Line: > 0, Column: > 0 }));
    }

    /// <summary>Whatever is read must also bear being used.</summary>
    private static void CheckStored(byte[] input)
    {
        var vm = new VmConfig("w", new VmEndpoint("/q")) { Hubs = ["x.0"] };
        if (StoredFormats.ReadGuestPorts(input) is { } remembered)
        {
            var wishes = new GuestPortMemory(remembered, _ => { }).WishesOf(["1-1"], vm, position: null);
            Assert.All(wishes.Own.Concat(wishes.Others), address => Assert.NotNull(address.Bus));
        }

        if (StoredFormats.ReadIntent(input) is { } stored)
        {
            var config = new Configuration([vm]);
            var intent = Intent.FromOverrides(stored.Intent.ByHand, config, Topology.Empty);
            Assert.All(intent.Within(config).ByHand.DetachedVms, name => Assert.Equal("w", name));
        }

        Assert.All(StoredFormats.ReadTraces(input, "/c")?.Config.Vms ?? [], traced => Assert.NotEmpty(traced.Name));
    }

    private static void CheckReport(byte[] input)
    {
        if (Replay.Read(input, out _) is { } replay)
        {
            Assert.InRange(PortsVerb.SocketsOf(replay.ToHost()).Sockets.Count, 0, 4096);
        }
    }

    private static byte[] Message(int type, int status, XdrWriter body) =>
        new XdrWriter()
            .Int(28 + body.Bytes.Length)
            .Int(0x20008086)
            .Int(1)
            .Int(318)
            .Int(type)
            .Int(1)
            .Int(status)
            .Raw(body.Bytes)
            .Bytes.ToArray();

    /// <summary>Gives out the input, and keeps what is written to it.</summary>
    private sealed class Conversation(byte[] input) : MemoryStream(input)
    {
        public List<byte[]> Replies { get; } = [];

        public override ValueTask WriteAsync(ReadOnlyMemory<byte> buffer, CancellationToken cancellationToken = default)
        {
            Replies.Add(buffer.ToArray());
            return ValueTask.CompletedTask;
        }
    }
}
