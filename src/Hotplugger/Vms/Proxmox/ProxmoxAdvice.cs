using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>The <c>qm</c> commands that users are given. Which of them work depends on the VM's age and system.</summary>
internal sealed class ProxmoxAdvice(ProxmoxConfig config)
{
    private const int ModernEntries = 14;

    /// <summary>With usb5 or higher, such a VM does not start.</summary>
    private const int LegacyEntries = 5;

    /// <summary>Its xHCI has four ports, and QEMU would put a slow hub on the last.</summary>
    private const int LegacyUsb3Entries = 3;

    public Remedies Remedies
    {
        get
        {
            string add = FreeNumbers([]) is [var number, ..]
                ? $"run '{SpareCommand(number)}', which adds an xHCI{WhenItCounts}"
                : $"turn one of its usbN entries into 'host={Spare.HostBus}-1,usb3=1', then shut the VM down and start it";
            return new Remedies(add, $"unplug another device, or, if the VM has no xHCI, {add}");
        }
    }

    private string WhenItCounts => config.AddsUsbAtOnce ? " at once" : " when you next shut the VM down and start it";

    /// <summary>Null if nothing keeps the VM from being saved.</summary>
    /// <param name="wanted">How many devices it may have at once.</param>
    /// <param name="outsideSpares">Where our devices sit in no spare's place.</param>
    /// <param name="package">Its QEMU's build, if that is known.</param>
    public string? OnSpares(int wanted, IReadOnlyList<GuestDevice> outsideSpares, string? package = null)
    {
        int missing = wanted - config.SpareCount;
        if (missing <= 0 && outsideSpares.Count == 0)
        {
            return null;
        }

        var commands = CommandsForSpares(wanted, outsideSpares);
        string advice =
            $"needs a spare for each of our devices. While one is in no spare's place, {ProxmoxBuild.CostOfSave(package)}";
        if (commands.Count > 0)
        {
            advice += $". To give it enough spares, run: {string.Join("; ", commands)}";
        }

        if (commands.Count < missing)
        {
            advice += $". It has no room for {missing - commands.Count} more, so unplug or detach as many first";
        }

        if (!config.AddsUsbAtOnce)
        {
            return $"{advice}. Spares count from when you next shut the VM down and start it";
        }

        var replugs = outsideSpares.Select(device => $"hotplugger replug {device.Key.Port}");
        return outsideSpares.Count == 0
            ? advice
            : $"{advice}. To move its devices into spares, unmount them in the guest and run: {string.Join("; ", replugs)}";
    }

    /// <summary>Those that give it this many spares, as far as it has room for them.</summary>
    public List<string> CommandsForSpares(int wanted, IReadOnlyList<GuestDevice> outsideSpares) =>
        [.. FreeNumbers(outsideSpares).Take(wanted - config.SpareCount).Select(SpareCommand)];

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

    /// <param name="ours">An entry whose guest port one of these has could not be added.</param>
    private List<int> FreeNumbers(IReadOnlyList<GuestDevice> ours)
    {
        var used = config.UsbEntries.Select(entry => entry.Number);
        if (!config.HasModernUsb)
        {
            int room = LegacyUsb3Entries - config.UsbEntries.Count(entry => entry.AsksForUsb3);
            return [.. Enumerable.Range(0, LegacyEntries).Except(used).Take(room)];
        }

        var free = Enumerable.Range(0, ModernEntries).Except(used);
        return [.. free.Where(number => !ours.Any(device => device.Address == ProxmoxConfig.AddressOf(number)))];
    }
}
