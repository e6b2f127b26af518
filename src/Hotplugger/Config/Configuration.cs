using Hotplugger.Usb;

namespace Hotplugger.Config;

internal sealed record Configuration(IReadOnlyList<VmConfig> Vms)
{
    public const string DefaultPath = "/etc/hotplugger/config.yaml";
}

/// <summary>How a VM is reached. This, not its name, is what makes it the same VM after a reload.</summary>
internal sealed record VmEndpoint(string? Socket)
{
    public override string ToString() => Socket ?? "";
}

internal sealed record PortEntry(PortName Name, Place Place);

internal sealed record VmConfig(string Name, VmEndpoint Endpoint)
{
    public string? User { get; init; }

    public IReadOnlyList<PortEntry> Ports { get; init; } = [];

    public IReadOnlyList<string> Hubs { get; init; } = [];

    public TimeSpan Delay { get; init; }
}
