namespace Hotplugger.Usb.Drivers;

/// <summary>A reason to look at a device that a VM has.</summary>
internal enum DeviceSign
{
    /// <summary>Someone asks for the status. The look that follows only reads.</summary>
    Question,

    /// <summary>It is new, the host has woken, or events were lost.</summary>
    Doubt,

    /// <summary>A driver came to one of its interfaces or left it.</summary>
    DriverChanged,

    /// <summary>A program opened its node.</summary>
    Opened,

    /// <summary>A program closed its node, and that may have been QEMU.</summary>
    Closed,
}

/// <summary>How many of a device's interfaces a program has claimed.</summary>
internal enum Claims
{
    None,
    Some,
    All,
}

/// <summary>How firmly QEMU has a device, as the kernel sees it.</summary>
/// <param name="IsOpen">QEMU has its node open. Nothing below is known unless it has.</param>
/// <param name="HasSlept">The host has slept since the last look.</param>
internal sealed record Grip(bool IsOpen, bool HasSlept)
{
    public bool IsConfigured { get; init; }

    public Claims Claims { get; init; }

    public bool HasHostDriver { get; init; }

    /// <summary>The kernel's count of its transfers. A reset adds to it.</summary>
    public long Transfers { get; init; }

    /// <summary>A program other than QEMU has its node open for use.</summary>
    public bool HasVisitor { get; init; }

    /// <summary>A program other than QEMU that has claimed an interface, in words.</summary>
    public string? Rival { get; init; }
}

/// <summary>The host's side of a device that a VM has.</summary>
internal interface IPassedDevice : IDisposable
{
    /// <summary>Whether QEMU has its node open. Unlike <see cref="Examine"/>, this makes no call on the device.</summary>
    bool IsOpen();

    Grip Examine();

    /// <summary>Claims its free interfaces in QEMU's name. False unless QEMU then has them all.</summary>
    /// <param name="evict">Also those that programs have claimed, unless one of them is a VM.</param>
    bool ClaimForVm(bool evict);

    /// <summary>Returns when no host driver is about to bind to it any more.</summary>
    void FinishProbes();

    /// <summary>True from the moment that the kernel knows of the unplug, before its event is sent.</summary>
    bool IsUnplugged();
}
