using Hotplugger.Usb;

namespace Hotplugger.Vms;

/// <summary>A guest's USB controller. Each count says how many ports, from port 1 up, take that speed.</summary>
internal sealed record GuestBus(string Name, int Full, int High = 0, int Super = 0)
{
    public int Ports => Math.Max(Full, Math.Max(High, Super));
}

internal readonly record struct GuestPort(GuestBus Bus, int Number);

/// <summary>How this kind of VM is given a controller, and more ports.</summary>
internal sealed record Remedies(string AddController, string AddPorts);

/// <summary>
/// Chooses where in the guest a device goes. Left to choose, QEMU and libvirt ignore speed, and QEMU
/// puts a 12 Mb/s hub on the last free port.
/// </summary>
internal sealed class GuestPorts(IReadOnlyList<GuestBus> buses, Func<GuestPort, bool> isTaken, Remedies remedies)
{
    private const double HighSpeed = 480;

    public static string? Remark(UsbDevice device, GuestPort port) => device.Speed > HighSpeed && port.Number > port.Bus.Super
        ? $"it runs at 480 Mb/s, not {device.SpeedText}, as the guest had no free USB 3 port"
        : null;

    /// <summary>The free ports that can take the device, best first.</summary>
    public IEnumerable<GuestPort> For(UsbDevice device, IReadOnlyList<string> hubs) =>
        Suitable(device, hubs).Where(port => !isTaken(port));

    /// <param name="used">How many of a bus's ports are taken, if that is known better than which.</param>
    public VmSurvey Survey(IReadOnlyList<string> hubs, Func<GuestBus, int>? used = null)
    {
        List<(GuestBus Bus, int Free)> free = [.. buses.Select(bus => (bus, Math.Max(0, bus.Ports - (used?.Invoke(bus) ?? PortsOf(bus).Count(isTaken)))))];
        string? fault = buses.Count == 0 ? NoController : UnknownHubs(hubs)
            ?? (free.Exists(one => one.Free > 0 && (hubs.Count == 0 || hubs.Contains(one.Bus.Name))) ? null : $"the VM has no free USB port; {remedies.AddPorts}");
        return new(free, fault is null ? [] : [fault]);
    }

    /// <summary>Null if a port is free.</summary>
    public Refusal? Check(UsbDevice device, IReadOnlyList<string> hubs) =>
        For(device, hubs).Any() ? null : new(RefusalKind.NoRoom, buses.Count == 0 ? NoController
            : UnknownHubs(hubs) is { } unknown ? unknown
            : Suitable(device, hubs).Any() ? $"the VM has no free USB port for it; {remedies.AddPorts}"
            : hubs.Count > 0 ? $"no bus in 'hubs' takes a {device.SpeedText} device; list an xHCI there, or remove 'hubs'"
            : $"no USB controller of the VM takes a {device.SpeedText} device; {remedies.AddController}");

    private string NoController => $"the VM has no USB controller; {remedies.AddController}";

    private string? UnknownHubs(IReadOnlyList<string> hubs) => hubs.Except(buses.Select(bus => bus.Name)).ToList() is [_, ..] unknown
        ? $"'hubs' names {string.Join(", ", unknown)}, but the VM has {string.Join(", ", buses.Select(bus => bus.Name))}; correct 'hubs', or remove it"
        : null;

    private static IEnumerable<GuestPort> PortsOf(GuestBus bus) => Enumerable.Range(1, bus.Ports).Select(number => new GuestPort(bus, number));

    private IEnumerable<GuestPort> Suitable(UsbDevice device, IReadOnlyList<string> hubs)
    {
        var allowed = hubs.Count > 0
            ? hubs.SelectMany(name => buses.Where(bus => bus.Name == name))
            : buses.OrderByDescending(bus => (bus.Super > 0, bus.High > 0));
        // A slow device leaves the USB 3 ports for last. A fast one settles for 480 Mb/s only when it must.
        var ports = allowed.SelectMany(bus => PortsOf(bus).OrderBy(port => port.Number <= bus.Super));
        return device.Speed switch
        {
            > HighSpeed => ports.Where(port => port.Number <= Math.Max(port.Bus.Super, port.Bus.High)).OrderBy(port => port.Number > port.Bus.Super),
            HighSpeed => ports.Where(port => port.Number <= port.Bus.High),
            _ => ports.Where(port => port.Number <= port.Bus.Full),
        };
    }
}
