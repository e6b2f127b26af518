using System.Diagnostics.CodeAnalysis;
using System.Security.Cryptography;
using System.Text;
using System.Text.RegularExpressions;
using Hotplugger.Linux;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>What a Proxmox VM's own config says. Only Proxmox writes it.</summary>
internal sealed partial class ProxmoxConfig
{
    /// <summary>On a FUSE file system that mounts late, and that hangs when its daemon does.</summary>
    public const string Folder = "/etc/pve/qemu-server";

    private static readonly Version FirstWithModernUsb = new(7, 1);
    private static readonly Version FirstThatPinsWindowsToItself = new(9, 1);

    private readonly Dictionary<string, string> _settings = [];
    private readonly Dictionary<string, string> _pending = [];
    private readonly SortedDictionary<int, UsbEntry> _usbEntries = [];
    private readonly string _text;
    private UsbMappings _mappings = UsbMappings.None;

    /// <param name="text">With one character for each of the file's bytes.</param>
    public ProxmoxConfig(int id, string text)
    {
        Id = id;
        _text = text;

        // Snapshots follow in sections of their own, with settings that do not hold now.
        foreach (string section in SectionStart().Split(text))
        {
            var settings = SettingsIn(section);
            bool isPending = section.StartsWith("[PENDING]", StringComparison.OrdinalIgnoreCase);
            HasStateWithOurs |= settings.ContainsKey("vmstate") && EntriesIn(settings).Any(entry => entry.IsOurs);
            if (isPending)
            {
                _pending = settings;
            }
            else if (!section.StartsWith('['))
            {
                _settings = settings;
            }
        }

        foreach (var entry in EntriesIn(_settings))
        {
            _usbEntries[entry.Number] = entry;
        }

        foreach (var entry in EntriesIn(_pending))
        {
            _usbEntries.TryAdd(entry.Number, entry with { IsPending = true });
        }
    }

    public int Id { get; }

    /// <summary>With this, <c>qm</c> changes nothing if the file has changed since it was read.</summary>
    [SuppressMessage("Security", "CA5350", Justification = "Proxmox has chosen the hash, and it guards no secret.")]
    public string Digest => Convert.ToHexStringLower(SHA1.HashData(Encoding.Latin1.GetBytes(_text)));

    /// <summary>A hibernation, or a snapshot with RAM, was made with one of our spares.</summary>
    public bool HasStateWithOurs { get; }

    public bool IsTemplate => _settings.GetValueOrDefault("template") == "1";

    /// <summary>Our spares, but for those that someone has changed or deleted for the next cold start.</summary>
    public List<UsbEntry> OurEntries
    {
        get
        {
            var deleted = _pending.GetValueOrDefault("delete", "").Split(',').Select(key => key.Trim('!', ' '));
            bool IsToChange(UsbEntry entry) => !entry.IsPending && _pending.ContainsKey(entry.Key);
            return [.. UsbEntries.Where(entry => entry.IsOurs && !deleted.Contains(entry.Key) && !IsToChange(entry))];
        }
    }

    /// <summary>Its guest is known to have a driver for an xHCI.</summary>
    public bool HasRecentSystem => SystemKind == "l26" || RecentWindows().IsMatch(SystemKind);

    private string SystemKind => _settings.GetValueOrDefault("ostype", "");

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
            if (!HasRecentSystem)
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
            return SystemKind == "l26" || created >= FirstThatPinsWindowsToItself;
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
            IsDropped = HasDropped,
        };

    /// <summary>The guest port of the entry usbN, on the xHCI of 15 ports.</summary>
    public static GuestAddress AddressOf(int number) => new("xhci.0", number + 1);

    public static string PathOf(int id) => $"{Folder}/{id}.conf";

    /// <summary>Null if it cannot be read.</summary>
    public static ProxmoxConfig? Read(int id)
    {
        if (Files.Read(PathOf(id), out _) is not { } bytes)
        {
            return null;
        }

        var config = new ProxmoxConfig(id, Encoding.Latin1.GetString(bytes));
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

    /// <summary>Whether its own <c>args</c> add a device with this id.</summary>
    public bool HasInArguments(string id) =>
        Regex.IsMatch(_settings.GetValueOrDefault("args", ""), $@"\bid\W{{1,4}}{id}(?![\w.-])");

    /// <summary>Whether the spare came from an entry that a state which is saved now would lack.</summary>
    public bool HasDropped(Spare spare) =>
        UsbKey().IsMatch(spare.Id ?? "")
        && !UsbEntries.Any(entry => entry.Key == spare.Id && entry is { IsSpare: true, IsPending: false });

    /// <summary>Of the VMs on this node.</summary>
    public static IEnumerable<int> Ids()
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

    [GeneratedRegex(@"^(?=\[)", RegexOptions.Multiline)]
    private static partial Regex SectionStart();

    private static Dictionary<string, string> SettingsIn(string section)
    {
        var settings = new Dictionary<string, string>();
        foreach (string line in section.Split('\n'))
        {
            if (line.Split(':', 2, StringSplitOptions.TrimEntries) is [var key, var value])
            {
                settings[key] = value;
            }
        }

        return settings;
    }

    private static IEnumerable<UsbEntry> EntriesIn(Dictionary<string, string> settings)
    {
        foreach (var (key, value) in settings)
        {
            if (UsbKey().Match(key) is { Success: true } entry)
            {
                yield return new UsbEntry(int.Parse(entry.Groups["number"].Value), value);
            }
        }
    }
}
