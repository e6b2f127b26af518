using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>A line such as <c>usb2: host=1-4,usb3=1</c>.</summary>
internal sealed record UsbEntry(int Number, string Value)
{
    /// <summary>The port of the spares that we have Proxmox add. It is all that tells them from a user's, so it must never change.</summary>
    public const string OurHost = "99-99";

    /// <summary>It comes at the next cold start.</summary>
    public bool IsPending { get; init; }

    public bool IsOurs => Host == OurHost;

    public string Key => $"usb{Number}";

    /// <summary>A device's id, a port, or "spice".</summary>
    public string? Host => Options.Read(Value, "host", isDefaultKey: true);

    public string? Mapping => Options.Read(Value, "mapping");

    public bool AsksForUsb3 => Options.Read(Value, "usb3") is "1" or "yes" or "on" or "true";

    public bool IsSpare => Host?.StartsWith($"{Spare.HostBus}-", StringComparison.Ordinal) == true;
}

/// <summary>Reads Proxmox's lists of the form <c>value,key=value</c>.</summary>
internal static class Options
{
    /// <param name="isDefaultKey">A value with no key is this one's.</param>
    public static string? Read(string? list, string key, bool isDefaultKey = false)
    {
        foreach (string option in (list ?? "").Split(',', StringSplitOptions.TrimEntries))
        {
            string[] parts = option.Split('=', 2);
            bool isWanted = parts.Length == 2 ? parts[0] == key : isDefaultKey && option != "";
            if (isWanted)
            {
                return parts[^1];
            }
        }

        return null;
    }
}
