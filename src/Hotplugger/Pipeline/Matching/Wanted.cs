using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Matching;

/// <summary>What the config and the intent say of one port, and of the device on it.</summary>
/// <param name="Matcher">The one that has said so.</param>
/// <param name="Ownership">Of the device.</param>
/// <param name="Listing">The owners of a device that no rule matches.</param>
/// <param name="MayKeepDisk">If the device is a disk: the VMs that would keep it, owners or not.</param>
/// <param name="IsSwitched">The device is in one of the switch's sockets.</param>
internal sealed record Wanted(
    Matcher? Matcher,
    UsbDevice? Device,
    Ownership Ownership,
    IReadOnlyList<VmConfig> Listing,
    IReadOnlyList<VmConfig> MayKeepDisk,
    bool IsSwitched
)
{
    public static Wanted Nothing { get; } = new(null, null, Ownership.None, [], [], IsSwitched: false);

    public IReadOnlyList<VmConfig> Owners => Ownership.Vms;

    public bool IsOwner(VmEndpoint vm) => Has(Owners, vm);

    public bool Concerns(VmEndpoint vm) => Has(Owners, vm) || Has(Listing, vm) || Has(MayKeepDisk, vm);

    /// <summary>It runs for each port at each report, so it allocates nothing.</summary>
    private static bool Has(IReadOnlyList<VmConfig> vms, VmEndpoint wanted)
    {
        for (int index = 0; index < vms.Count; index++)
        {
            if (vms[index].Endpoint == wanted)
            {
                return true;
            }
        }

        return false;
    }
}
