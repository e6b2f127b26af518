namespace Hotplugger.Usb.Drivers;

/// <summary>A reason to look at a device that a VM has.</summary>
internal enum DeviceSign
{
    /// <summary>Someone wants to know, or events were lost.</summary>
    Question,

    /// <summary>A driver came to one of its interfaces or left it.</summary>
    DriverChanged,

    /// <summary>A program opened its node.</summary>
    Opened,

    /// <summary>A program closed its node, and that may have been QEMU.</summary>
    Closed,
}

/// <summary>How firmly QEMU has a device, as the kernel sees it.</summary>
/// <param name="IsOpen">QEMU has its node open. Nothing below is known unless it has.</param>
/// <param name="HasSlept">The host has slept since the last look.</param>
internal sealed record Grip(bool IsOpen, bool HasSlept)
{
    public bool IsConfigured { get; init; }

    /// <summary>It is configured, and a program has claimed each interface.</summary>
    public bool IsFullyClaimed { get; init; }

    /// <summary>A program other than QEMU that has claimed an interface, in words.</summary>
    public string? Rival { get; init; }
}

/// <summary>The host's side of a device that a VM has.</summary>
internal interface IPassedDevice : IDisposable
{
    Grip Examine();

    /// <summary>Claims its free interfaces in QEMU's name. False unless QEMU then has them all.</summary>
    /// <param name="evict">Also those that programs have claimed, unless one of them is a VM.</param>
    bool ClaimForVm(bool evict);

    /// <summary>Returns when no host driver is about to bind to it any more.</summary>
    void FinishProbes();

    bool IsOpenElsewhere();

    /// <summary>True from the moment that the kernel knows of the unplug, before its event is sent.</summary>
    bool IsUnplugged();
}
