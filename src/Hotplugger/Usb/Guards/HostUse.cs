namespace Hotplugger.Usb.Guards;

/// <summary>How the host depends on a device.</summary>
/// <param name="Commands">Those that end the use, in order, if nothing but a set of disks is in the way.</param>
internal sealed record HostUse(string Description, params IReadOnlyList<string> Commands)
{
    /// <summary>Nothing overrides such a use.</summary>
    public bool IsByVm { get; init; }

    public string ToReason()
    {
        if (IsByVm)
        {
            return PlainText.Of($"{Description}; it follows when that VM lets go");
        }
        string remedy = Commands.Count == 0 ? "" : $"so run '{string.Join("', then '", Commands)}', ";
        return PlainText.Of(
            $"the host is using it: {Description}; it follows once it is free, {remedy}or set 'take_busy: true'"
        );
    }
}
