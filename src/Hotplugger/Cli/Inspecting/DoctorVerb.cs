using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Control.Checks;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;
using Hotplugger.Vms.Proxmox;

namespace Hotplugger.Cli.Inspecting;

internal static class DoctorVerb
{
    private const string UnitFolder = "/etc/systemd/system";

    public static Command Create(Context context)
    {
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        var command = new Command("doctor", "Check the whole set-up, with a remedy for each fault") { config, json };
        command.SetAction(
            async (parsed, stop) =>
            {
                var daemon = await context.Daemon.TryCallAsync(DaemonInterface.Diagnose);
                string path =
                    daemon is null || parsed.WasGiven(config) ? parsed.GetRequiredValue(config) : daemon.Config;
                var findings = await ExamineAsync(context, path, daemon, stop);
                if (parsed.GetValue(json))
                {
                    context.Terminal.Print(new DoctorOutput(findings), VerbJson.Default.DoctorOutput);
                }
                else
                {
                    Print(context.Terminal, findings);
                }

                return findings.Exists(finding => finding.Level == Level.Fault) ? ExitStatus.Failed : ExitStatus.Done;
            }
        );
        return command;
    }

    public static async Task<List<Finding>> ExamineAsync(
        Context context,
        string path,
        DiagnosisReply? daemon,
        CancellationToken stop
    )
    {
        List<Finding> findings = [Service(isRunning: daemon is not null)];
        var result = ConfigReader.Load(path);
        findings.AddRange(result.Problems.Select(problem => new Finding(Level.Fault, "config", problem.In(path))));
        findings.AddRange(result.Warnings.Select(warning => new Finding(Level.Warning, "config", warning.In(path))));
        if (result.Config is not null)
        {
            findings.AddRange(ConfigAndPorts(result.Config, path, new Topology(context.Sysfs)));
        }

        var config = result.Config ?? Configuration.Empty;
        findings.AddRange(daemon?.Findings ?? await VmsAsync(config, context.Sysfs, stop));
        findings.AddRange(
            Hooks
                .List()
                .Select(Hooks.Objection)
                .OfType<string>()
                .Select(objection => new Finding(Level.Fault, "hooks", objection))
        );
        if (LibvirtHook.Check(isNeeded: config.Vms.Any(vm => vm.Endpoint.Domain is not null)) is { } ofHook)
        {
            findings.Add(ofHook);
        }

        findings.AddRange(UdevRivals.Find());
        return findings;
    }

    private static Finding Service(bool isRunning)
    {
        if (!isRunning)
        {
            return new(
                Level.Fault,
                "service",
                "is not running; start it with 'systemctl enable --now hotpluggerd', and if that fails see 'journalctl -u hotpluggerd'"
            );
        }

        bool isEnabled = Files
            .Names(UnitFolder)
            .Any(folder => File.Exists($"{UnitFolder}/{folder}/hotpluggerd.service"));
        return isEnabled
            ? new(Level.Ok, "service", "is running, and starts at boot")
            : new(
                Level.Warning,
                "service",
                "is running, but does not start at boot; run 'systemctl enable hotpluggerd'"
            );
    }

    private static IEnumerable<Finding> ConfigAndPorts(Configuration config, string path, Topology topology)
    {
        yield return config.Vms.Count > 0
            ? new(Level.Ok, "config", $"{path} is valid")
            : new(Level.Warning, "config", $"{path} has no VM; add one with 'hotplugger assign VM'");
        if (topology.Buses.Count == 0)
        {
            yield return new(Level.Warning, "ports", $"{PortWarnings.NoUsb}; the daemon waits for one");
        }

        var missing = PortWarnings.Of(config, topology).Select(warning => warning.Problem);
        foreach (var problem in missing.Concat(PortWarnings.OfPairing(config, topology)))
        {
            yield return new(Level.Warning, "ports", problem.In(path));
        }

        foreach (var entry in config.PortEntries.Distinct())
        {
            if (!entry.Name.IsStable && topology.Resolve(entry.Name).Port is { } port)
            {
                var problem = new Problem(
                    entry.Place,
                    $"{entry.Name} depends on bus numbers, which can change at boot; write {topology.NameOf(port)}"
                );
                yield return new(Level.Warning, "ports", problem.In(path));
            }
        }
    }

    /// <summary>With no daemon, the VMs' sockets are free for the doctor's own look.</summary>
    private static async Task<IReadOnlyList<Finding>> VmsAsync(
        Configuration config,
        Sysfs sysfs,
        CancellationToken stop
    )
    {
        var time = TimeProvider.System;
        var loans = new NodeLoans(sysfs, ControlSocket.Folder);
        var connect = BackEnds.Factory(sysfs, loans, new SpareEntries(time), ControlSocket.Folder, time);
        var host = new HostSnapshot(sysfs, config);
        List<NamedDevice> ours = [.. host.Devices.Where(host.IsForVm)];
        var findings = await Task.WhenAll(config.Vms.Select(CheckAsync));
        return [.. findings.SelectMany(ofVm => ofVm)];

        async Task<List<Finding>> CheckAsync(VmConfig vmConfig)
        {
            using var vm = connect(vmConfig.Endpoint, changed: () => { });
            var view = await vm.InspectAsync(vmConfig, stop);
            return await VmChecks.RunAsync(vm, view, vmConfig, ours, stop);
        }
    }

    private static void Print(Terminal terminal, List<Finding> findings)
    {
        const int LevelWidth = 9;
        string indent = new(' ', LevelWidth);
        foreach (var finding in findings)
        {
            // The level takes the place of the first line's indent.
            var level = Cell.Of(finding.Level);
            string text = terminal.Wrap($"{finding.Subject}: {finding.Message}", indent, indent);
            terminal.Out.WriteLine(terminal.Paint(level.Text, level.Tint) + text[level.Text.Length..]);
        }
    }
}
