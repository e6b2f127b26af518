using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>Works out what is wanted from the config alone, with none of the pipeline's code, and says where the host differs.</summary>
internal sealed class ModelOracle(ModelHost host, Configuration config)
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

    public IEnumerable<string> Differences() =>
        UnusableDevices().Concat(ModelHost.Ports.Where(host.Exists).SelectMany(DifferencesOn));

    private IEnumerable<string> DifferencesOn(UsbPort port)
    {
        var device = host.Devices.GetValueOrDefault(port);
        var listing = device?.Usb.IsHub == true ? [] : Listing(port);
        var running = listing.FindAll(vm => host.Vms.Exists(qemu => qemu.Name == vm.Name && qemu.IsRunning));
        bool isReserved =
            listing.Exists(vm => vm.Reserve == Reserve.Always) || running.Exists(vm => vm.Reserve == Reserve.Running);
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

    private List<VmConfig> Listing(UsbPort port)
    {
        List<VmConfig> own = [.. config.Vms.Where(vm => vm.Ports.Any(entry => entry.Name.Port == port))];
        return own.Count == 0 && port.Depth > 1 ? Listing(port.Parent) : own;
    }
}
