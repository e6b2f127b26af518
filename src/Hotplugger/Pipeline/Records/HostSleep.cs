namespace Hotplugger.Pipeline.Records;

/// <summary>
/// A sleep that systemd has announced. At the wake the kernel offers each device that it had to reset to the host's
/// drivers, and QEMU resets each that it has lost. Where the two meet, the kernel can oops. So the ports of VMs'
/// devices are reserved, and what QEMU would lose is taken out beforehand.
/// </summary>
internal sealed class HostSleep
{
    /// <summary>The kernel offers devices to drivers for a while after the wake, and some connect anew.</summary>
    private static readonly TimeSpan Aftermath = TimeSpan.FromSeconds(5);

    /// <summary>From the announcement to the wake. Nothing is attached meanwhile.</summary>
    public bool IsOn { get; private set; }

    /// <summary>When the ports are let go. Null unless the host has just woken.</summary>
    public TimeSpan? EndsAt { get; private set; }

    /// <summary>A disk stays: an idle one survives in QEMU, and a fresh plug would cost the guest its mount.</summary>
    public static bool MustLeave(TrackedDevice device) => device.State.Holder is not null && !device.Usb.IsDisk;

    public void Begin()
    {
        IsOn = true;
        EndsAt = null;
    }

    public void Wake(TimeSpan now)
    {
        IsOn = false;
        EndsAt = now + Aftermath;
    }

    public void End() => EndsAt = null;
}
