using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>The <c>qm</c> commands that users are given. Which of them work depends on the VM's age and system.</summary>
internal sealed class ProxmoxAdvice(ProxmoxConfig config)
{
    public Remedies Remedies
    {
        get
        {
            string add = NextSpare.FreeNumber(config, []) is { } number
                ? $"run '{SpareCommand(number)}', which adds an xHCI{WhenItCounts}"
                : $"turn one of its usbN entries into 'host={Spare.HostBus}-1,usb3=1', then shut the VM down and start it";
            return new Remedies(add, $"unplug another device, or, if the VM has no xHCI, {add}");
        }
    }

    private string WhenItCounts => config.AddsUsbAtOnce ? " at once" : " when you next shut the VM down and start it";

    /// <summary>The entries that pass a device or a port of the host.</summary>
    public IEnumerable<OwnPassthrough> OwnPassthrough()
    {
        foreach (var entry in config.UsbEntries.Where(entry => !entry.IsSpare))
        {
            List<string> hosts = [.. config.HostsOf(entry)];
            yield return new OwnPassthrough(
                $"entry '{entry.Key}: {PlainText.Excerpt(entry.Value)}'",
                HowToReplace(entry),
                device => hosts.Exists(host => Fits(host, device))
            );
        }
    }

    private static bool Fits(string host, UsbDevice device)
    {
        if (DeviceReference.Parse(host)?.Id is { } id)
        {
            return device.Id == id;
        }

        return PortName.Parse(host, out _) is { } name && device.Port == name.Port;
    }

    // To delete the last entry would unplug the controller, and "spice" would leave the old passthrough alive.
    private string HowToReplace(UsbEntry entry)
    {
        string replace = $"replace it with a spare, by '{SpareCommand(entry.Number)}'";
        return config.BootsFrom(entry)
            ? $"the VM boots from that entry, so either keep it and unassign the socket, or set 'cold_plug: true' and {replace}, which keeps its place in the boot order"
            : replace;
    }

    private string SpareCommand(int number) =>
        $"qm set {config.Id} --usb{number} host={Spare.HostBus}-1{(config.HasModernUsb ? "" : ",usb3=1")}";
}
