using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Reporting;

/// <summary>A report, read back. It is a stranger's file, so all in it is bounded first.</summary>
/// <param name="Config">Empty if the report's did not load.</param>
internal sealed record Replay(ReportedTree Tree, Configuration Config, Intent Intent)
{
    public const int MaxBytes = 4 * 1024 * 1024;

    private const int MaxBuses = 64;
    private const int MaxDevices = 1024;
    private const int MaxPorts = 4096;
    private const int MaxPortsOfHub = 255;
    private const int MaxRules = 1024;
    private const int MaxText = 1024;

    /// <exception cref="VarlinkException">It is no report.</exception>
    public static Replay Load(string path)
    {
        using var file = File.OpenRead(path);
        byte[] bytes = new byte[MaxBytes + 1];
        int length = file.ReadAtLeast(bytes, bytes.Length, throwOnEndOfStream: false);
        return Read(bytes.AsSpan(0, length), out string problem)
            ?? throw VarlinkException.Failed($"{path} {problem}; it must be the whole output of 'hotplugger report'");
    }

    public static Replay? Read(ReadOnlySpan<byte> bytes, out string problem)
    {
        problem = "is larger than 4 MiB";
        if (bytes.Length > MaxBytes)
        {
            return null;
        }

        problem = "is no report, or one of a later release";
        if (Json.Parse(bytes)?.ReadAs(ReportJson.Default.BugReport) is not { Format: BugReport.CurrentFormat } report)
        {
            return null;
        }

        string text = report.Config.Understood?.GetRawText() ?? "";
        var config = ConfigReader.Parse(text.Length > ConfigText.MaxBytes ? "" : text, "/").Config
            ?? Configuration.Empty;
        var intent = IntentIn(report.Status ?? default);
        int rules = config.Vms.Sum(vm => vm.Rules.Count()) + config.PortEntries.Count() + intent.ByHand.Ports.Count;
        problem = "has a USB tree or a config that no host can have";
        if (!IsPossible(report.Usb) || rules > MaxRules)
        {
            return null;
        }

        return new Replay(new ReportedTree(report.Usb), config, intent);
    }

    public HostSnapshot ToHost() => new(Tree, Config, Intent);

    private static Intent IntentIn(JsonElement status)
    {
        var overrides = status.Member("overrides");
        var byHand = overrides.Exists() ? overrides.ReadAs(PublicJson.Default.OverridesInfo) : null;
        string? place = status.Member("switch").Member("moved").IsTrue()
            ? status.Member("switch").Member("position").Text()
            : null;
        return new Intent(byHand?.ToOverrides() ?? Overrides.None, place is null ? null : new SwitchPosition(place));
    }

    private static bool IsPossible(ReportedUsb usb)
    {
        bool areBusesRight =
            usb.Buses.Count <= MaxBuses
            && usb.Buses.DistinctBy(bus => bus.Number).Count() == usb.Buses.Count
            && usb.Buses.All(IsPossible);
        bool areHubsRight =
            usb.Hubs.Count <= MaxDevices
            && usb.Hubs.All(hub => hub.PortCount is > 0 and <= MaxPortsOfHub)
            && usb.Hubs.Sum(hub => hub.PortCount) <= MaxPorts;
        return areBusesRight && areHubsRight && usb.Devices.Count <= MaxDevices && usb.Devices.All(IsPossible);
    }

    private static bool IsPossible(ReportedBus bus) =>
        UsbPort.Parse($"usb{bus.Number}") is not null && bus.Controller.Length + bus.ControllerId.Length <= MaxText;

    private static bool IsPossible(ReportedDevice device)
    {
        string?[] texts = [device.Id, device.Manufacturer, device.Product, device.Serial, .. device.Attributes.Values];
        bool isHex = device.Descriptors.Length % 2 == 0 && device.Descriptors.All(char.IsAsciiHexDigit);
        return isHex && texts.All(text => text is null || text.Length <= MaxText);
    }
}
