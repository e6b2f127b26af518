using Hotplugger.Config;
using Hotplugger.Pipeline.Health;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>How other tasks reach a VM's attacher.</summary>
internal sealed class VmMailbox
{
    public VmMailbox(VmConfig config)
    {
        Config = config;
        Signs = new DeviceSigns(Wake.Send);
        Requests = new VmRequests(Wake.Send);
    }

    public VmConfig Config { get; set; }

    public WakeSignal Wake { get; } = new();

    public DeviceSigns Signs { get; }

    public VmRequests Requests { get; }
}
