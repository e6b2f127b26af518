using Hotplugger.Config;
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
        var listing = Listing(port);
        var owners = device?.Usb.IsHub == true ? [] : Owners(port, device?.Usb);
        var running = owners.FindAll(IsRunning);
        bool isAskedFor = listing.Exists(vm =>
            vm.Reserve == Reserve.Always || (vm.Reserve == Reserve.Running && IsRunning(vm))
        );
        bool isSwitched = config.Switch?.Ports.Any(entry => entry.Name.Port.Contains(port)) == true;
        bool isReserved = device is null
            ? isAskedFor
            : (isAskedFor && owners.Count > 0) || (isSwitched && running.Count > 0);
        if (host.Reserved.Contains(port) != isReserved)
        {
            yield return $"{port} should have reserved = {isReserved}";
        }

        if (device is null)
        {
            yield break;
        }

        List<string> holders = [.. host.Vms.Where(vm => vm.HasOpen(device.Usb.Key)).Select(vm => vm.Name)];
        List<string> wanted = [.. running.Select(vm => vm.Name)];
        if (holders.Count != Math.Min(1, wanted.Count) || holders.Except(wanted).Any())
        {
            yield return $"{port} is in [{string.Join(' ', holders)}], wanted by [{string.Join(' ', wanted)}]";
        }

        if (device.HasDrivers != (running.Count == 0 && !isReserved))
        {
            yield return $"{port} has host drivers = {device.HasDrivers}";
        }
    }

    private bool IsRunning(VmConfig vm) => host.Vms.Exists(qemu => qemu.Name == vm.Name && qemu.IsRunning);

    /// <summary>The model's rules have an id, or else the class of disks.</summary>
    private static bool Fits(IEnumerable<Rule> rules, UsbDevice? device) =>
        device is not null && rules.Any(rule => rule.Id is { } id ? id == device.Id : device.IsDisk);

    private List<VmConfig> Owners(UsbPort port, UsbDevice? device)
    {
        List<VmConfig> willing = [.. config.Vms.Where(vm => !Fits(vm.Exclude, device))];
        var covering = status.Overrides.Ports.Where(manual => ModelHost.PortOf(manual).Contains(port));
        if (covering.MaxBy(manual => ModelHost.PortOf(manual).Depth) is { } deepest)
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

    private List<VmConfig> Listing(UsbPort port)
    {
        List<VmConfig> own = [.. config.Vms.Where(vm => vm.Ports.Any(entry => entry.Name.Port == port))];
        return own.Count == 0 && port.Depth > 1 ? Listing(port.Parent) : own;
    }
}
