namespace Hotplugger.Usb;

/// <param name="Name">Of its sysfs folder, such as <c>3-1:1.0</c>.</param>
/// <param name="Driver">Null if it has none.</param>
internal sealed record UsbInterface(string Name, string? Driver)
{
    public int Number => int.Parse(Name.AsSpan(Name.LastIndexOf('.') + 1));

    /// <summary>A program has it, which QEMU is too.</summary>
    public bool IsClaimed => Driver == "usbfs";

    public bool HasHostDriver => Driver is not null && !IsClaimed;
}
