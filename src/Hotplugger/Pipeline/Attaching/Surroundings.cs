using Hotplugger.Pipeline.Booting;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>Where the pipeline meets the system.</summary>
internal sealed record Surroundings(
    IUsbTree Tree,
    IUsbHost Host,
    VmFactory Vms,
    IStarts Starts,
    TimeProvider Time,
    Action<Notice> Notify
);
