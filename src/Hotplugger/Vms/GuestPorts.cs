using Hotplugger.Usb;

namespace Hotplugger.Vms;

/// <summary>A guest's USB controller. Each count says how many ports, from port 1 up, take that speed.</summary>
internal sealed record GuestBus(string Name, int Full, int High = 0, int Super = 0)
{
    public int Ports => Math.Max(Full, Math.Max(High, Super));
}

/// <summary>A guest port by the names that QEMU uses, which outlast the VM's process.</summary>
internal sealed record GuestAddress(string Bus, int Port);

internal sealed record GuestPort(GuestBus Bus, int Number)
{
    public GuestAddress Address => new(Bus.Name, Number);

    public bool IsSuperSpeed => Number <= Bus.Super;
}

/// <summary>What keeps a socket on the same guest port from one plug to the next.</summary>
/// <param name="Own">The ports that the socket has had.</param>
/// <param name="Others">Those that other sockets have had.</param>
/// <param name="Position">The socket's in the VM's <c>ports</c>, from 1, if it is listed itself.</param>
/// <param name="Listed">How many entries <c>ports</c> has.</param>
internal sealed record PortWishes(
    IReadOnlyList<GuestAddress> Own,
    IReadOnlyList<GuestAddress> Others,
    int? Position,
    int Listed
)
{
    public static PortWishes None { get; } = new([], [], null, 0);
}

/// <summary>How this kind of VM is given a controller, and more ports.</summary>
internal sealed record Remedies(string AddController, string AddPorts);

/// <summary>
/// Chooses where in the guest a device goes. Left to choose, QEMU and libvirt ignore speed, and QEMU
/// puts a 12 Mb/s hub on the last free port.
/// </summary>
internal sealed class GuestPorts(IReadOnlyList<GuestBus> buses, Func<GuestPort, bool> isTaken, Remedies remedies)
{
    private const double HighSpeed = 480;

    /// <summary>Takes the highest ports first, as the VM's manager counts its own from 1.</summary>
    public bool StartsAtLastPort { get; init; }

    /// <summary>The ports that spares hold for us, in their order.</summary>
    public IReadOnlyList<GuestAddress> Spares { get; init; } = [];

    /// <summary>Those of <see cref="Spares"/> that have a place in the boot order.</summary>
    public IReadOnlyList<GuestAddress> BootSpares { get; init; } = [];

    private string NoController => $"the VM has no USB controller; {remedies.AddController}";

    public static string? Remark(UsbDevice device, GuestPort port) =>
        Slows(port, device)
            ? $"it runs at 480 Mb/s, not {device.SpeedText}, as the guest had no free USB 3 port"
            : null;

    /// <summary>The free ports that can take the device, best first.</summary>
    public List<GuestPort> For(UsbDevice device, IReadOnlyList<string> hubs, PortWishes wishes)
    {
        var allowed = Allowed(hubs);
        var free = Suitable(device, hubs).Where(port => !isTaken(port));

        // False comes before true, so each line names what is avoided.
        return
        [
            .. free.OrderBy(port => !Spares.Contains(port.Address))
                .ThenBy(port => BootSpares.Contains(port.Address) != device.IsDisk)
                .ThenBy(port => Slows(port, device))
                .ThenBy(port => !wishes.Own.Contains(port.Address))
                .ThenBy(port => wishes.Others.Contains(port.Address))
                .ThenBy(port => allowed.IndexOf(port.Bus))
                .ThenBy(port => port.IsSuperSpeed && device.Speed <= HighSpeed)
                .ThenBy(port => PositionOf(port) != wishes.Position)
                .ThenBy(port => PositionOf(port) <= wishes.Listed)
                .ThenBy(PositionOf),
        ];
    }

    public IEnumerable<GuestAddress> FreeForFullSpeed() =>
        buses
            .SelectMany(PortsOf)
            .Where(port => port.Number <= port.Bus.Full && !isTaken(port))
            .Select(port => port.Address);

    /// <param name="used">How many of a bus's ports are taken, if that is known better than which.</param>
    public VmSurvey Survey(IReadOnlyList<string> hubs, Func<GuestBus, int>? used = null)
    {
        used ??= bus => PortsOf(bus).Count(isTaken);
        List<BusRoom> room = [.. buses.Select(bus => new BusRoom(bus, Math.Max(0, bus.Ports - used(bus))))];
        if (MissingBus(hubs) is { } missing)
        {
            return new VmSurvey(room, [missing]);
        }

        bool hasRoom = room.Exists(one => one.Free > 0 && Allowed(hubs).Contains(one.Bus));
        return new VmSurvey(room, hasRoom ? [] : [$"the VM has no free USB port; {remedies.AddPorts}"]);
    }

    /// <summary>Null if a port is free.</summary>
    public Refusal? Check(UsbDevice device, IReadOnlyList<string> hubs)
    {
        bool hasRoom = Suitable(device, hubs).Any(port => !isTaken(port));
        return hasRoom ? null : new Refusal(RefusalKind.NoRoom, MissingBus(hubs) ?? WhyNoPort(device, hubs));
    }

    private static bool Slows(GuestPort port, UsbDevice device) => device.Speed > HighSpeed && !port.IsSuperSpeed;

    private static bool Takes(GuestPort port, UsbDevice device) =>
        device.Speed switch
        {
            > HighSpeed => port.IsSuperSpeed || (!device.NeedsSuperSpeed && port.Number <= port.Bus.High),
            HighSpeed => port.Number <= port.Bus.High,
            _ => port.Number <= port.Bus.Full,
        };

    private static IEnumerable<GuestPort> PortsOf(GuestBus bus) =>
        Enumerable.Range(1, bus.Ports).Select(number => new GuestPort(bus, number));

    private int PositionOf(GuestPort port)
    {
        if (Spares.Contains(port.Address))
        {
            return Spares.TakeWhile(spare => spare != port.Address).Count() + 1;
        }

        return StartsAtLastPort ? port.Bus.Ports + 1 - port.Number : port.Number;
    }

    private string WhyNoPort(UsbDevice device, IReadOnlyList<string> hubs)
    {
        string need = device.NeedsSuperSpeed ? "it works only on a USB 3 port, and " : "";
        if (Suitable(device, hubs).Any())
        {
            return $"{need}the VM has no free USB port for it; {remedies.AddPorts}";
        }

        return hubs.Count > 0
            ? $"{need}no bus in 'hubs' takes a {device.SpeedText} device; list an xHCI there, or remove 'hubs'"
            : $"{need}no USB controller of the VM takes a {device.SpeedText} device; {remedies.AddController}";
    }

    private string? MissingBus(IReadOnlyList<string> hubs)
    {
        if (buses.Count == 0)
        {
            return NoController;
        }

        List<string> names = [.. buses.Select(bus => bus.Name)];
        List<string> unknown = [.. hubs.Except(names)];
        if (unknown.Count == 0)
        {
            return null;
        }

        return $"'hubs' names {string.Join(", ", unknown)}, but the VM has {string.Join(", ", names)}; correct 'hubs', or remove it";
    }

    /// <summary>In the order of <c>hubs</c>, or else the fastest first.</summary>
    private List<GuestBus> Allowed(IReadOnlyList<string> hubs)
    {
        if (hubs.Count > 0)
        {
            return [.. hubs.SelectMany(name => buses.Where(bus => bus.Name == name))];
        }

        return [.. buses.OrderBy(bus => bus.Super == 0).ThenBy(bus => bus.High == 0)];
    }

    private IEnumerable<GuestPort> Suitable(UsbDevice device, IReadOnlyList<string> hubs) =>
        Allowed(hubs).SelectMany(PortsOf).Where(port => Takes(port, device));
}
