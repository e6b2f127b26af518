namespace Hotplugger.Pipeline;

/// <summary>Why a device that a VM lists needs a fresh plug.</summary>
/// <param name="IsFromOutside">A sleep or a person caused it, so it says nothing against the device.</param>
internal sealed record DeviceFault(string Cause, bool IsFromOutside)
{
    public static DeviceFault Lost { get; } = new("QEMU lost it, as after a reset", IsFromOutside: false);

    /// <summary>If our attach made it disconnect, its port's history counts that when it returns.</summary>
    public static DeviceFault Unplugged { get; } = new("it was unplugged", IsFromOutside: true);

    public static DeviceFault Dropped { get; } = new("the VM dropped it", IsFromOutside: false);

    public static DeviceFault Slept { get; } = new("the host slept", IsFromOutside: true);

    public static DeviceFault ResetOnHost { get; } = new("a program on the host reset it", IsFromOutside: true);

    public static DeviceFault Unconfigured { get; } = new("the host unconfigured it", IsFromOutside: false);

    public static DeviceFault UsedByHost { get; } = new("the host has begun to use it", IsFromOutside: true);

    public static DeviceFault TakenBy(string rival) => new($"{rival} took it", IsFromOutside: false);

    public Cause ToCause()
    {
        if (this == Unplugged)
        {
            return Pipeline.Cause.Unplugged;
        }

        return new Cause(this == Slept ? Reason.Sleep : Reason.Broken, Cause);
    }
}
