using System.Text.Json.Serialization.Metadata;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Usb;

namespace Hotplugger.Daemon;

/// <summary>Reads the files that a daemon leaves for the next. Each reader returns null for one that it does not understand.</summary>
internal static class StoredFormats
{
    public static StoredIntent? ReadIntent(byte[] bytes) => Read(bytes, StoredJson.Default.IntentDocument)?.ToIntent();

    public static RememberedPorts? ReadGuestPorts(byte[] bytes) => Read(bytes, StoredJson.Default.RememberedPorts);

    /// <param name="configPath">A daemon that is tried out with another config does not touch the service's VMs.</param>
    public static RestartState? ReadTraces(byte[] bytes, string configPath)
    {
        if (Read(bytes, ConfigJson.Default.TracesDocument) is not { Ports: not null } traces)
        {
            return null;
        }

        if (traces.ConfigPath != configPath)
        {
            return RestartState.None;
        }

        return ConfigReader.Parse(System.Text.Encoding.UTF8.GetString(bytes), "/").Config is { } config
            ? new RestartState(config, [.. traces.Ports.Select(UsbPort.Parse).OfType<UsbPort>()])
            : null;
    }

    private static T? Read<T>(byte[] bytes, JsonTypeInfo<T> type)
        where T : class => Json.Parse(bytes) is { } json ? json.ReadAs(type) : null;
}
