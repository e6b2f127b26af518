using Hotplugger.Usb;

namespace Hotplugger.Vms;

/// <summary>What QEMU's errors at an attach mean. All have the same class, so only their text tells, which libvirt passes on.</summary>
internal static class QemuErrors
{
    public static bool IsPortTaken(string error) => error.Contains("(in use?)");

    /// <summary>Null unless the error is that QEMU has no <c>usb-host</c>.</summary>
    public static Refusal? MissingModule(string error)
    {
        const string Reason =
            "this QEMU cannot load its usb-host module; if QEMU was upgraded while the VM ran, shut the VM down and start it. "
            + "Otherwise install the module, as from qemu-device-usb-host or qemu-hw-usb-host";
        return error.Contains("'usb-host' is not a valid device model") ? new(RefusalKind.Unsupported, Reason) : null;
    }
}
