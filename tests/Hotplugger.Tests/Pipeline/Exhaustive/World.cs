using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Tests.Pipeline.Model;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Pipeline.Exhaustive;

/// <summary>The first has a keyboard, the second a disk.</summary>
internal sealed record Socket(UsbPort Port)
{
    public UsbDevice? Device { get; init; }

    public bool IsHeld { get; init; }

    public bool HasDrivers { get; init; }

    public bool IsConfigured { get; init; }

    public bool IsMounted { get; init; }

    /// <summary>The kernel has sent an event, which the daemon has yet to act on.</summary>
    public bool HasEvent { get; init; }

    /// <summary>It was there when the daemon started, and has yet to be read.</summary>
    public bool IsInherited { get; init; }

    /// <summary>Since it went to its VM, a user has asked for this very disk.</summary>
    public bool IsAskedFor { get; init; }

    /// <summary>Since it went to its VM, its transfers were seen to pause.</summary>
    public bool HadLull { get; init; }

    public string Name => Port.Number == 1 ? "the keyboard" : "the disk";
}

internal enum Mode
{
    Off,
    Running,
    Paused,
    Hung,
}

internal enum Flaw
{
    None,
    Full,
    HangsUp,
}

/// <summary>A VM, and where its attacher stands.</summary>
internal sealed record Qemu(string Name)
{
    public Mode Mode { get; init; } = Mode.Running;

    public Flaw Flaw { get; init; }

    /// <summary>Stands for its process id, which changes at each start.</summary>
    public int Starts { get; init; }

    public ImmutableArray<DeviceKey> Devices { get; init; } = [];

    /// <summary>The commands that wait while it hangs. With one, its attacher knows that it does.</summary>
    public ImmutableArray<Step> Overdue { get; init; } = [];

    public Step? Step { get; init; }

    public Refusal? Refusal { get; init; }

    /// <summary>Its attacher waits for the host to give a device up.</summary>
    public bool IsTaking { get; init; }

    public bool IsWoken { get; init; } = true;

    public VmEndpoint Id => new($"/{Name}");

    // A descriptor that is on its way keeps the device open too.
    public bool HasOpen(DeviceKey key) =>
        Devices.Contains(key) || Overdue.Any(step => step is Step.Attach attach && attach.Job.Device.Key == key);
}

/// <summary>A host with two sockets and two VMs, and the daemon's state.</summary>
internal sealed record World(ImmutableArray<Socket> Sockets, ImmutableArray<Qemu> Vms)
{
    /// <summary>In the second, 'a' has lost its claim to the disk. In the third it has only lost the first place.</summary>
    public static readonly Configuration[] Configs =
    [
        Make.Parsed(
            Make.Yaml("a: {socket: /a, ports: [1-1, 1-2]}", "b: {socket: /b}")
                + "switch: {ports: [1-1, 1-2], between: [a, b, host]}"
        ),
        Make.Configuration("a: {socket: /a, ports: 1-1, reserve: never}", "b: {socket: /b, ports: 1-2}"),
        Make.Configuration("b: {socket: /b, ports: [1-1, 1-2]}", "a: {socket: /a, ports: [1-1, 1-2]}"),
    ];

    public static Topology Topology { get; } = new(new ModelAccess(new ModelHost())) { Edition = 1 };

    public CoreState Core { get; init; } = CoreState.Empty;

    public TimeSpan Now { get; init; } = TimeSpan.FromHours(1);

    public int ConfigNumber { get; init; }

    /// <summary>Begun, and not yet done.</summary>
    public ImmutableArray<Job> Jobs { get; init; } = [];

    public ImmutableArray<Command> Unanswered { get; init; } = [];

    public bool HasRestarted { get; init; }

    /// <summary>The promise that the last step has broken.</summary>
    public string? Violation { get; init; }

    public Configuration Config => Configs[ConfigNumber];

    public Socket Disk => Sockets[1];

    public Socket At(UsbPort port) => Sockets[port.Number - 1];

    public Qemu? HolderOf(Socket socket) =>
        socket.Device is { } device ? Vms.FirstOrDefault(vm => vm.HasOpen(device.Key)) : null;

    public World With(Socket socket) => this with { Sockets = Sockets.SetItem(socket.Port.Number - 1, socket) };

    public World With(Qemu vm) => this with { Vms = Vms.SetItem(vm.Name == "a" ? 0 : 1, vm) };

    public World Breaks(bool isBroken, string promise) => isBroken ? this with { Violation = promise } : this;
}
