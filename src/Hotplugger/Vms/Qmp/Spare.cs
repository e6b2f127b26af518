using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;

namespace Hotplugger.Vms.Qmp;

/// <summary>
/// A usb-host that matches no device, and so only holds a guest port. A saved state names each usb-host by its guest
/// port, so one that was saved with our device there loads into a QEMU that has the spare.
/// </summary>
/// <param name="BootIndex">Its place in the boot order, if it has one.</param>
internal sealed record Spare(GuestAddress Address, string? Id, string? HostPort, int? BootIndex)
{
    /// <summary>Linux has 63 buses at most.</summary>
    public const int HostBus = 99;

    public static Spare? FromArguments(JsonElement arguments)
    {
        if (arguments.Member("bus").Text() is not { } bus)
        {
            return null;
        }

        if (!int.TryParse(arguments.Member("port").Text(), out int port))
        {
            return null;
        }

        return new Spare(
            new GuestAddress(bus, port),
            arguments.Member("id").Text(),
            arguments.Member("hostport").Text(),
            arguments.Member("bootindex").Number()
        );
    }

    /// <summary>For <c>device_add</c>.</summary>
    public JsonObject ToArguments()
    {
        var arguments = new JsonObject
        {
            ["driver"] = "usb-host",
            ["hostbus"] = HostBus,
            ["bus"] = Address.Bus,
            ["port"] = Address.Port.ToString(),
        };
        if (Id is not null)
        {
            arguments["id"] = Id;
        }

        if (!string.IsNullOrEmpty(HostPort))
        {
            arguments["hostport"] = HostPort;
        }

        if (BootIndex is { } index)
        {
            arguments["bootindex"] = index;
        }

        return arguments;
    }
}
