using System.Text.RegularExpressions;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>What a Proxmox VM's own config says. We only ever read it.</summary>
internal sealed partial class ProxmoxConfig
{
    /// <summary>On a FUSE file system that mounts late, and that hangs when its daemon does.</summary>
    public const string Folder = "/etc/pve/qemu-server";

    /// <summary>The controller that any usbN entry adds. The entry takes its port N+1.</summary>
    private const string Bus = "xhci.0";

    private readonly int _id;
    private readonly Dictionary<string, string> _settings = [];

    /// <summary>The N of each usbN entry, also of those that are to come at the next start.</summary>
    private readonly SortedDictionary<int, string> _usbEntries = [];

    public ProxmoxConfig(int id, string text)
    {
        _id = id;
        string section = "";
        foreach (string line in text.Split('\n', StringSplitOptions.TrimEntries))
        {
            // Snapshots follow in sections of their own, with settings that do not hold now.
            section = line.StartsWith('[') ? line.ToUpperInvariant() : section;
            if (
                section is "" or "[PENDING]"
                && line.Split(':', 2, StringSplitOptions.TrimEntries) is [var key, var value]
            )
            {
                Add(key, value);
            }
        }
    }

    public string? Lock => _settings.GetValueOrDefault("lock");

    /// <summary>Its memory is being saved, moved or loaded, and Proxmox could not load it with a device of ours in it.</summary>
    public bool IsLockedForItsState => Lock is "migrate" or "snapshot" or "rollback" or "suspending" or "suspended";

    public PortPolicy Policy
    {
        get
        {
            int free = Enumerable.Range(0, int.MaxValue).First(number => !_usbEntries.ContainsKey(number));
            var remedies = new Remedies(
                $"run 'qm set {_id} --usb{free} spice', which adds an xHCI, then shut the VM down and start it",
                $"unplug another device, or, if the VM has no xHCI, run 'qm set {_id} --usb{free} spice' and start it anew"
            );
            return new PortPolicy(remedies, StartsAtLastPort: true)
            {
                KeptFree = [.. _usbEntries.Keys.Select(number => new GuestAddress(Bus, number + 1))],
            };
        }
    }

    public static string PathOf(int id) => $"{Folder}/{id}.conf";

    /// <summary>Null if it cannot be read.</summary>
    public static ProxmoxConfig? Read(int id) => Files.ReadText(PathOf(id)) is { } text ? new(id, text) : null;

    /// <summary>The one VM on this node that has this name, or this id.</summary>
    public static int? FindId(string name)
    {
        var found = new List<int>();
        foreach (string file in Files.Names(Folder).Where(file => Path.GetExtension(file) == ".conf"))
        {
            string number = Path.GetFileNameWithoutExtension(file);
            if (
                int.TryParse(number, out int id)
                && (number == name || Read(id)?._settings.GetValueOrDefault("name") == name)
            )
            {
                found.Add(id);
            }
        }

        return found is [var only] ? only : null;
    }

    /// <summary>The entries that pass a device or a port of the host.</summary>
    public IEnumerable<OwnPassthrough> OwnPassthrough()
    {
        foreach (var (number, value) in _usbEntries)
        {
            string name = $"entry 'usb{number}: {PlainText.Excerpt(value)}'";

            // With its last entry deleted, the VM would lose the controller.
            string remedy = $"replace it with 'qm set {_id} --usb{number} spice'";
            if (DeviceReference.Parse(value)?.Id is { } id)
            {
                yield return new(name, remedy, device => device.Id == id);
            }
            else if (PortName.Parse(value, out _) is { } port)
            {
                yield return new(name, remedy, device => device.Port == port.Port);
            }
        }
    }

    [GeneratedRegex("^usb(?<number>[0-9]{1,2})$")]
    private static partial Regex UsbKey();

    private void Add(string key, string value)
    {
        _settings.TryAdd(key, value);
        if (UsbKey().Match(key) is { Success: true } entry)
        {
            _usbEntries.TryAdd(int.Parse(entry.Groups["number"].Value), value);
        }
    }
}
