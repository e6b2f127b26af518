using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>Works out what is wanted with none of the pipeline's code, and says where the host differs.</summary>
/// <param name="status">The moves that are in force.</param>
internal sealed class ModelOracle(ModelHost host, Configuration config, ModelStatus status)
{
    /// <summary>Holds even while rivals keep what they have.</summary>
    public IEnumerable<string> UnusableDevices()
    {
        foreach (var vm in host.Vms)
        {
            if (vm.IsHeldAtItsStart)
            {
                yield return $"{vm.Name} is still paused for cold_plug";
            }

            foreach (var (key, isOpen) in vm.Entries)
            {
                if (!isOpen || host.Find(key)?.ClaimedFor != vm)
                {
                    yield return $"{vm.Name} lists {key.Port}, and cannot use it";
                }
            }
        }
    }

    /// <summary>The switch must rest with a place that can use its devices, and the host always can.</summary>
    public IEnumerable<string> TrappedSwitch()
    {
        if (host.Vms.Find(vm => vm.Name == status.Place) is { } place && (!place.IsRunning || place.Pause is not null))
        {
            yield return $"the switch rests with {place.Name}, which cannot use it";
        }
    }

    public IEnumerable<string> Differences() =>
        UnusableDevices().Concat(ModelHost.Ports.Where(host.Exists).SelectMany(DifferencesOn));

    private IEnumerable<string> DifferencesOn(UsbPort port)
    {
        var device = host.Devices.GetValueOrDefault(port);
        var listing = Owners(port, device: null);
        var owners = device?.Usb.IsHub == true ? [] : Owners(port, device?.Usb);
        var holders = config.Vms.Where(vm => device is not null && QemuOf(vm).HasOpen(device.Usb.Key)).ToList();
        bool isSwitched = config.Switch?.Ports.Any(entry => entry.Name.Port.Contains(port)) == true;
        bool isReserved = (device, holders) switch
        {
            (null, _) => listing.Exists(vm =>
                vm.Reserve == Reserve.Always || (vm.Reserve == Reserve.Running && IsRunning(vm))
            ),
            (_, [var holder, ..]) => holder.Reserve != Reserve.Never || isSwitched,
            _ => listing.Intersect(owners).Any(vm => vm.Reserve == Reserve.Always),
        };
        if (host.Reserved.Contains(port) != isReserved)
        {
            yield return $"{port} should have reserved = {isReserved}";
        }

        if (device is null)
        {
            yield break;
        }

        List<string> actual = [.. host.Vms.Where(vm => vm.HasOpen(device.Usb.Key)).Select(vm => vm.Name)];
        var running = owners.FindAll(IsRunning).Union(holders.Where(vm => MayKeep(vm, device.Usb)));
        List<string> wanted = [.. running.Select(vm => vm.Name)];
        if (actual.Count != Math.Min(1, wanted.Count) || actual.Except(wanted).Any())
        {
            yield return $"{port} is in [{string.Join(' ', actual)}], wanted by [{string.Join(' ', wanted)}]";
        }

        if (device.HasDrivers != (wanted.Count == 0 && !isReserved) || !device.IsConfigured)
        {
            yield return $"{port} has host drivers = {device.HasDrivers}, and a configuration = {device.IsConfigured}";
        }
    }

    /// <summary>The search is stricter on when a disk may stay.</summary>
    private bool MayKeep(VmConfig vm, UsbDevice device) =>
        device.StaysPut && !Fits(vm.Exclude, device) && OverrideOn(device.Port) is null or { IsOfSwitch: true };

    private Override? OverrideOn(UsbPort port) =>
        status
            .Overrides.Ports.Where(manual => ModelHost.PortOf(manual).Contains(port))
            .MaxBy(manual => ModelHost.PortOf(manual).Depth);

    private ModelQemu QemuOf(VmConfig vm) => host.Vms.Single(qemu => qemu.Name == vm.Name);

    private bool IsRunning(VmConfig vm) => QemuOf(vm).IsRunning;

    /// <summary>The model's rules have an id, or else the class of disks.</summary>
    private static bool Fits(IEnumerable<Rule> rules, UsbDevice? device) =>
        device is not null && rules.Any(rule => rule.Id is { } id ? id == device.Id : device.IsDisk);

    private List<VmConfig> Owners(UsbPort port, UsbDevice? device)
    {
        List<VmConfig> willing = [.. config.Vms.Where(vm => !Fits(vm.Exclude, device))];
        if (OverrideOn(port) is { } deepest)
        {
            return willing.FindAll(vm => vm.Name == deepest.Vm);
        }

        List<VmConfig>[] claims =
        [
            willing.FindAll(vm => Fits(vm.Devices, device)),
            willing.FindAll(vm => Lists(vm, port)),
            willing.FindAll(vm => Lists(vm, port.Parent)),
        ];
        var strongest = Array.Find(claims, claim => claim.Count > 0) ?? [];
        return strongest.FindAll(vm => !status.Overrides.DetachedVms.Contains(vm.Name));
    }

    private static bool Lists(VmConfig vm, UsbPort port) => vm.Ports.Any(entry => entry.Name.Port == port);
}
