using Hotplugger.Config;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;

namespace Hotplugger.Control.Switching;

/// <summary>
/// Where the switch is. Nothing stores that: a switch is an override, and without one the VMs' <c>ports</c> decide.
/// These run on the coordinator's task.
/// </summary>
internal static class SwitchPosition
{
    public static IEnumerable<TrackedDevice> Devices(Ledger ledger) =>
        ledger.Devices.Where(device => !device.Usb.IsHub && ledger.Matcher.IsSwitched(device.Port));

    /// <summary>A VM's name, or "host".</summary>
    public static string Of(Ledger ledger)
    {
        if (LeadOf(ledger) is not { } port)
        {
            return SwitchConfig.Host;
        }

        if (ledger.Matcher.OverrideOf(port) is { } manual)
        {
            return manual.Vm ?? SwitchConfig.Host;
        }

        var vm = ledger.DeviceAt(port) is { Usb.IsHub: false } device
            ? device.Target
            : ledger.Matcher.OwnerOfEmpty(port).Vms.Select(ledger.VmOf).FirstOrDefault(owner => owner.IsUp);
        return vm?.Name ?? SwitchConfig.Host;
    }

    public static bool IsOverridden(Ledger ledger) =>
        LeadOf(ledger) is { } port && ledger.Matcher.OverrideOf(port) is not null;

    /// <summary>The others of <c>between</c>, in the order in which they come after this one.</summary>
    public static List<string> After(string position, Ledger ledger)
    {
        List<string> order = [.. ledger.Config.SwitchOrder];
        int next = order.IndexOf(position) + 1;
        return [.. order.Skip(next).Concat(order.Take(next)).Where(name => name != position)];
    }

    public static SwitchInfo? Describe(Ledger ledger)
    {
        if (ledger.Config.Switch is not { } config)
        {
            return null;
        }

        List<string> ports = [.. ledger.Matcher.SwitchPorts.Select(ledger.Topology.NameOf)];
        string? hotkey = config.Hotkey == Chord.None ? null : config.Hotkey.Word();
        return new SwitchInfo(Of(ledger), ports, ledger.Config.SwitchOrder, hotkey);
    }

    /// <summary>If <c>attach</c> has split the sockets up, the keyboard's counts.</summary>
    private static UsbPort? LeadOf(Ledger ledger)
    {
        var keyboards = Devices(ledger).Where(device => device.Usb.IsKeyboard).Select(device => device.Port);
        List<UsbPort> ports = [.. keyboards.Order(UsbPort.TreeOrder), .. ledger.Matcher.SwitchPorts];
        return ports.Count > 0 ? ports[0] : null;
    }
}
