using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Vms;

namespace Hotplugger.Cli.Assigning;

/// <summary>Says where each device will be after an edit. With no daemon, every VM is taken to run.</summary>
internal sealed class Forecast(Draft draft)
{
    private readonly Matcher _afterwards = draft.After.Matcher.With(
        (draft.Daemon?.ToIntent() ?? Intent.None).Within(draft.Config)
    );
    private readonly Dictionary<string, DeviceStatusInfo>? _statuses = draft.Daemon?.Devices.ToDictionary(status =>
        status.Device.Kernel
    );

    public List<MoveInfo> Moves()
    {
        var moves = draft.After.Devices.Select(device => new MoveInfo(
            DeviceInfo.Of(device),
            HolderOf(device)?.Name ?? SwitchConfig.Host,
            PlaceAfter(device)
        ));
        return [.. moves.Where(move => move.From != move.To)];
    }

    /// <summary>The VM that has it now, as the old config knows that.</summary>
    public VmConfig? HolderOf(NamedDevice device)
    {
        var before = draft.Before.Matcher;
        if (_statuses is null)
        {
            return before.OwnerOf(device.Usb).Vms is [var first, ..] ? first : null;
        }

        var status = _statuses.GetValueOrDefault($"{device.Usb.Port}");
        return status?.State == ReportedState.Attached ? before.Config.Find(status.Vm) : null;
    }

    public string PlaceAfter(NamedDevice device)
    {
        var owners = _afterwards.OwnerOf(device.Usb).Vms;
        var holder = draft.Daemon is null ? null : HolderOf(device);
        bool stays =
            holder is not null
            && (
                device.Usb.StaysPut
                    ? _afterwards.LetsKeep(device.Usb, holder.Endpoint)
                    : owners.Any(vm => vm.Endpoint == holder.Endpoint)
            );
        return (stays ? holder : owners.FirstOrDefault(MayRun))?.Name ?? SwitchConfig.Host;
    }

    /// <summary>What will decide about it.</summary>
    public string RuleFor(NamedDevice device) => _afterwards.OwnerOf(device.Usb).Rule;

    /// <summary>Of a VM that is new, the daemon cannot say.</summary>
    private bool MayRun(VmConfig vm) =>
        draft.Daemon?.Vms.FirstOrDefault(known => known.Address == $"{vm.Endpoint}")?.State != VmState.Off;
}
