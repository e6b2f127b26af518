using System.CommandLine;
using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Cli;

internal static class DoctorVerb
{
    private const string LibvirtHook = "/etc/libvirt/hooks/qemu.d/hotplugger";

    public static Command Create(Context context)
    {
        var (config, json) = (Verbs.ConfigOption(), Verbs.JsonOption());
        var command = new Command("doctor", "Check the whole set-up, with a remedy for each fault") { config, json };
        command.SetAction(async (parsed, stop) =>
        {
            var daemon = await context.Daemon.TryCallAsync("Diagnose");
            string path = (parsed.GetResult(config) is { Implicit: false } ? null : daemon?.Member("config").Text()) ?? parsed.GetRequiredValue(config);
            var result = ConfigReader.Load(path);
            List<Finding> findings =
            [
                Service(daemon is not null),
                .. result.Config is { } loaded ? Ports(loaded, path, new Topology(context.Sysfs)) : result.Problems.Select(problem => new Finding(Level.Fault, "config", problem.In(path))),
                .. daemon?.Member("findings").Items().Select(FromJson) ?? await VmsAsync(result.Config?.Vms ?? [], context.Sysfs, stop),
                .. Hooks.List().Select(Hooks.Objection).OfType<string>().Select(objection => new Finding(Level.Fault, "hooks", objection)),
                .. MissingHook(result.Config),
                .. UdevRules.FindRivals(UdevRules.Folders),
            ];

            if (parsed.GetValue(json)) context.Terminal.Print(new JsonObject { ["findings"] = findings.ToJson(finding => finding.ToJson()) });
            else Print(context.Terminal, findings);
            return findings.Exists(finding => finding.Level == Level.Fault) ? ExitStatus.Failed : ExitStatus.Done;
        });
        return command;
    }

    private static Finding FromJson(JsonElement json) =>
        new(Enum.TryParse($"{json.Member("level")}", ignoreCase: true, out Level level) ? level : Level.Warning, $"{json.Member("subject")}", $"{json.Member("message")}");

    private static Finding Service(bool isRunning) =>
        !isRunning ? new(Level.Fault, "service", "is not running; start it with 'systemctl enable --now hotpluggerd', and if that fails see 'journalctl -u hotpluggerd'")
        : Files.Names("/etc/systemd/system").Any(folder => File.Exists($"/etc/systemd/system/{folder}/hotpluggerd.service")) ? new(Level.Ok, "service", "is running, and starts at boot")
        : new(Level.Warning, "service", "is running, but does not start at boot; run 'systemctl enable hotpluggerd'");

    private static IEnumerable<Finding> Ports(Configuration config, string path, Topology topology)
    {
        yield return config.Vms.Count > 0 ? new(Level.Ok, "config", $"{path} is valid") : new(Level.Warning, "config", $"{path} has no VM; add one with 'hotplugger monitor --assign'");
        if (topology.Buses.Count == 0) yield return new(Level.Warning, "ports", $"{PortWarnings.NoUsb}; the daemon waits for one");
        foreach (var (_, problem) in PortWarnings.Of(config, topology)) yield return new(Level.Warning, "ports", problem.In(path));
        foreach (var entry in config.Vms.SelectMany(vm => vm.Ports).Where(entry => !entry.Name.IsStable).Distinct())
        {
            if (topology.Resolve(entry.Name).Port is { } port)
                yield return new(Level.Warning, "ports", new Problem(entry.Place, $"{entry.Name} depends on bus numbers, which can change at boot; write {topology.NameOf(port)}").In(path));
        }
    }

    /// <summary>With no daemon, the VMs' sockets are free for the doctor's own look.</summary>
    private static async Task<IEnumerable<Finding>> VmsAsync(IReadOnlyList<VmConfig> vms, Sysfs sysfs, CancellationToken stop)
    {
        var connect = BackEnds.Factory(sysfs, TimeProvider.System);
        var topology = new Topology(sysfs);
        var claims = new Claims(new(vms), topology);
        List<NamedDevice> ours = [.. sysfs.Occupied().Select(port => sysfs.Read(port).Device).OfType<UsbDevice>()
            .Where(device => claims.Of(device).Vms.Count > 0).Select(device => new NamedDevice(device, topology.NameOf(device.Port), ""))];
        var findings = await Task.WhenAll(vms.Select(async config =>
        {
            using var vm = connect(config.Endpoint, () => { });
            return await Finding.OfVmAsync(vm, await vm.InspectAsync(config, stop), config, ours, stop);
        }));
        return findings.SelectMany(some => some);
    }

    private static IEnumerable<Finding> MissingHook(Configuration? config)
    {
        if (config?.Vms.Any(vm => vm.Endpoint.Domain is not null) == true && !File.Exists(LibvirtHook))
            yield return new(Level.Warning, "libvirt", $"{LibvirtHook} is missing, so a saved domain may fail to restore; reinstall Hotplugger");
    }

    private static void Print(Terminal terminal, List<Finding> findings)
    {
        const int LevelWidth = 9;
        foreach (var finding in findings)
        {
            var level = Cell.OfState(finding.Level.Word());
            string indent = new(' ', LevelWidth);
            terminal.Out.WriteLine(terminal.Paint(level.Text, level.Tint) + terminal.Wrap($"{finding.Subject}: {finding.Message}", indent, indent)[level.Text.Length..]);
        }
    }
}
