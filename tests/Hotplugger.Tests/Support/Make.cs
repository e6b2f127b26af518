using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Tests;

/// <summary>Short ways to write the values that tests need.</summary>
internal static class Make
{
    public static UsbPort Port(string name) => UsbPort.Parse(name) ?? throw new ArgumentException(name);

    public static PortName Name(string text) =>
        PortName.Parse(text, out string problem) ?? throw new ArgumentException(problem);

    public static UsbDevice Device(string port = "1-1", double speed = 480) =>
        new(new DeviceKey(Port(port), 2, 0x5f3a), "046d:c52b", speed, [3]);

    /// <param name="vms">One line of YAML for each VM.</param>
    public static string Yaml(params string[] vms) =>
        $"virtual_machines:\n{string.Concat(vms.Select(vm => $"  {vm}\n"))}";

    public static Configuration Configuration(params string[] vms) => Parsed(Yaml(vms));

    public static Configuration Parsed(string yaml)
    {
        var result = ConfigReader.Parse(yaml, "/etc/hotplugger");
        Assert.Empty(result.Problems);
        return Assert.IsType<Configuration>(result.Config);
    }
}
