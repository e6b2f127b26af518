using Hotplugger.Usb.Wiring;

namespace Hotplugger.Usb.Naming;

/// <summary>A port as a person wrote it. <see cref="Topology.Resolve"/> says which port that is now.</summary>
/// <param name="Text">The name without what was pasted around it.</param>
/// <param name="Port">Its bus is 0 in a stable name.</param>
/// <param name="Controller">A DEVPATH, or in a stable name udev's id. Null in a kernel name.</param>
/// <param name="Revision">Of the root hub, if the name says.</param>
internal sealed record PortName(string Text, UsbPort Port, string? Controller = null, int? Revision = null)
{
    public const string HowToFind =
        "run 'hotplugger ports' to list the sockets, or 'hotplugger monitor' to name one by plugging into it";

    public const int MaxLength = 1024;

    public bool IsStable => Port.Bus == 0;

    public static PortName? Parse(string input, out string problem)
    {
        string text = input.Trim();
        var name = text.Length > MaxLength ? null : PastedPorts.Read(text);
        problem = name is null ? $"'{PlainText.Excerpt(text)}' {WhyNot(text)}; {HowToFind}" : "";
        return name;
    }

    public override string ToString() => Text;

    private static string WhyNot(string text)
    {
        if (text.Length > MaxLength)
        {
            return "is not a USB port";
        }

        return DeviceReference.Parse(text) switch
        {
            { Id: { } id, Number: null } =>
                $"is a device, not a port; to pass it wherever it is plugged in, write 'devices: [{{id: \"{id}\"}}]'",
            { Id: { } id } =>
                $"is a device number, which changes at each plug, not a port; to pass the device wherever it is, write 'devices: [{{id: \"{id}\"}}]'",
            { Number: not null } => "is a device number, which changes at each plug, not a port",
            { Node: { } node } =>
                $"is a device, not a port; 'hotplugger assign VM {PlainText.Excerpt(node)}' adds the socket that it is in, and 'devices' can claim it by its id",
            _ => PastedPorts.WhyNoHostPort(text) ?? "is not a USB port",
        };
    }
}
