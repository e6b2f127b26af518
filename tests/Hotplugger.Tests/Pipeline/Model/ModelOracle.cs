using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>Works out what is wanted from the config and the status's overrides, with none of the pipeline's code, and says where the host differs.</summary>
internal sealed class ModelOracle(ModelHost host, Configuration config, ModelStatus status)
{
    /// <summary>Holds even while rivals keep what they have.</summary>
    public IEnumerable<string> UnusableDevices()
    {
        foreach (var vm in host.Vms)
        {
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
        var owners = device?.Usb.IsHub == true ? [] : Owners(port, listing);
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

    private List<VmConfig> Owners(UsbPort port, List<VmConfig> listing)
    {
        var covering = status.Overrides.Ports.Where(manual => ModelHost.PortOf(manual).Contains(port));
        if (covering.MaxBy(manual => ModelHost.PortOf(manual).Depth) is { } deepest)
        {
            return config.Find(deepest.Vm) is { } vm ? [vm] : [];
        }

        return listing.FindAll(vm => !status.Overrides.DetachedVms.Contains(vm.Name));
    }

    private List<VmConfig> Listing(UsbPort port)
    {
        List<VmConfig> own = [.. config.Vms.Where(vm => vm.Ports.Any(entry => entry.Name.Port == port))];
        return own.Count == 0 && port.Depth > 1 ? Listing(port.Parent) : own;
    }
}
