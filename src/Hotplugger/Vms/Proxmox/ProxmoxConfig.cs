using System.Text.RegularExpressions;
using Hotplugger.Linux;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>What a Proxmox VM's own config says. We only ever read it.</summary>
internal sealed partial class ProxmoxConfig
{
    /// <summary>On a FUSE file system that mounts late, and that hangs when its daemon does.</summary>
    public const string Folder = "/etc/pve/qemu-server";

    private static readonly Version FirstWithModernUsb = new(7, 1);
    private static readonly Version FirstThatPinsWindowsToItself = new(9, 1);

    private readonly Dictionary<string, string> _settings = [];
    private readonly SortedDictionary<int, UsbEntry> _usbEntries = [];
    private UsbMappings _mappings = UsbMappings.None;

    public ProxmoxConfig(int id, string text)
    {
        Id = id;
        string section = "";
        foreach (string line in text.Split('\n', StringSplitOptions.TrimEntries))
        {
            // Snapshots follow in sections of their own, with settings that do not hold now.
            section = line.StartsWith('[') ? line.ToUpperInvariant() : section;
            bool counts = section is "" or "[PENDING]";
            if (counts && line.Split(':', 2, StringSplitOptions.TrimEntries) is [var key, var value])
            {
                Add(key, value);
            }
        }
    }

    public int Id { get; }

    public string? Lock => _settings.GetValueOrDefault("lock");

    /// <summary>Its memory is being saved, moved or loaded, so its devices must stay as they are.</summary>
    public bool IsLockedForItsState => Lock is "migrate" or "snapshot" or "rollback" or "suspending" or "suspended";

    /// <summary>Also those that are to come at the next start.</summary>
    public IReadOnlyCollection<UsbEntry> UsbEntries => _usbEntries.Values;

    public int SpareCount
    {
        get
        {
            int inArguments = Regex.Count(_settings.GetValueOrDefault("args", ""), $@"\bhostbus={Spare.HostBus}\b");
            return inArguments + UsbEntries.Count(entry => entry.IsSpare);
        }
    }

    /// <summary>Any usbN entry gives it an xHCI of 15 ports at once. Otherwise only one with usb3=1 does, of 4, at a start.</summary>
    public bool HasModernUsb
    {
        get
        {
            string system = _settings.GetValueOrDefault("ostype", "");
            bool isRecentWindows = RecentWindows().IsMatch(system);
            if (system != "l26" && !isRecentWindows)
            {
                return false;
            }

            if (
                VersionIn(Options.Read(_settings.GetValueOrDefault("machine"), "type", isDefaultKey: true)) is
                { } pinned
            )
            {
                return pinned >= FirstWithModernUsb;
            }

            // With no version, Linux gets the newest. Windows gets 5.1, or that of its creation if that is recent.
            var created = VersionIn(Options.Read(_settings.GetValueOrDefault("meta"), "creation-qemu"));
            return !isRecentWindows || created >= FirstThatPinsWindowsToItself;
        }
    }

    /// <summary>Otherwise a new usbN entry stays pending until a cold start.</summary>
    public bool AddsUsbAtOnce
    {
        get
        {
            string[] kinds = _settings.GetValueOrDefault("hotplug", "1").Split([',', ';', ' ']);
            return HasModernUsb && (kinds is ["1"] || kinds.Contains("usb"));
        }
    }

    public PortPolicy Policy =>
        new(new ProxmoxAdvice(this).Remedies, StartsAtLastPort: true)
        {
            KeptFree = [.. _usbEntries.Keys.Select(AddressOf)],
        };

    /// <summary>The guest port of the entry usbN, on the xHCI of 15 ports.</summary>
    public static GuestAddress AddressOf(int number) => new("xhci.0", number + 1);

    public static string PathOf(int id) => $"{Folder}/{id}.conf";

    /// <summary>Null if it cannot be read.</summary>
    public static ProxmoxConfig? Read(int id)
    {
        if (Files.ReadText(PathOf(id)) is not { } text)
        {
            return null;
        }

        var config = new ProxmoxConfig(id, text);
        return config.UsbEntries.Any(entry => entry.Mapping is not null) ? config.With(UsbMappings.Read()) : config;
    }

    /// <summary>The one VM on this node that has this name, or this id.</summary>
    public static int? FindId(string name)
    {
        List<int> found = [.. Ids().Where(id => $"{id}" == name || NameOf(id) == name)];
        return found is [var only] ? only : null;
    }

    public static IEnumerable<string> Names() => Ids().Select(NameOf).OfType<string>();

    public ProxmoxConfig With(UsbMappings mappings)
    {
        _mappings = mappings;
        return this;
    }

    /// <summary>The ids or ports of the host that the entry passes.</summary>
    public IEnumerable<string> HostsOf(UsbEntry entry)
    {
        if (entry.Mapping is { } name)
        {
            return _mappings.HostsOf(name);
        }

        return entry.Host is { } host ? [host] : [];
    }

    public bool BootsFrom(UsbEntry entry)
    {
        string order = Options.Read(_settings.GetValueOrDefault("boot"), "order") ?? "";
        return order.Split(';').Contains(entry.Key);
    }

    /// <summary>Whether the spare came from an entry that has been changed or deleted since.</summary>
    public bool HasDropped(Spare spare) =>
        UsbKey().IsMatch(spare.Id ?? "") && !UsbEntries.Any(entry => entry.Key == spare.Id && entry.IsSpare);

    private static IEnumerable<int> Ids()
    {
        foreach (string file in Files.Names(Folder).Where(file => Path.GetExtension(file) == ".conf"))
        {
            if (int.TryParse(Path.GetFileNameWithoutExtension(file), out int id))
            {
                yield return id;
            }
        }
    }

    private static string? NameOf(int id) => Read(id)?._settings.GetValueOrDefault("name");

    private static Version? VersionIn(string? text) =>
        Version.TryParse(MajorAndMinor().Match(text ?? "").Value, out var version) ? version : null;

    [GeneratedRegex("^usb(?<number>[0-9]{1,2})$")]
    private static partial Regex UsbKey();

    [GeneratedRegex("^win(8|9|[1-9][0-9])$")]
    private static partial Regex RecentWindows();

    [GeneratedRegex(@"[0-9]+\.[0-9]+")]
    private static partial Regex MajorAndMinor();

    private void Add(string key, string value)
    {
        _settings.TryAdd(key, value);
        if (UsbKey().Match(key) is { Success: true } entry)
        {
            int number = int.Parse(entry.Groups["number"].Value);
            _usbEntries.TryAdd(number, new UsbEntry(number, value));
        }
    }
}
