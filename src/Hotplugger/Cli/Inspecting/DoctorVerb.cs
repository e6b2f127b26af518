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
    private const string NotRunning =
        "is not running; start it with 'systemctl enable --now hotpluggerd', and if that fails see 'journalctl -u hotpluggerd'";

    public static Command Create(Context context)
    {
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        var command = new Command("doctor", "Check the whole set-up, with a remedy for each fault") { config, json };
        command.SetAction(
            async (parsed, stop) =>
            {
                var findings = await ExamineAsync(
                    context,
                    parsed.WasGiven(config) ? parsed.GetValue(config) : null,
                    stop
                );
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

    /// <param name="path">Null for the daemon's own config.</param>
    public static async Task<List<Finding>> ExamineAsync(Context context, string? path, CancellationToken stop)
    {
        try
        {
            var status = await StatusCheck.AwaitRestAsync(context.Daemon);
            var diagnosis = await context.Daemon.CallAsync(DaemonInterface.Diagnose, new NoParameters());
            path ??= status.Config;
            bool isOwn = Files.RealPath(path) == Files.RealPath(status.Config);
            return await ExamineAsync(context, path, Service(), config =>
                isOwn ? Task.FromResult(diagnosis.Findings) : VmsBesideAsync(config, status, diagnosis)
            );
        }
        catch (NoDaemonException e)
        {
            // One that hangs still has the VMs' sockets.
            var service = new Finding(Level.Fault, "service", e.IsRunning ? e.Message : NotRunning);
            return await ExamineAsync(context, path ?? Configuration.DefaultPath, service, config =>
                VmsAsync(e.IsRunning ? Configuration.Empty : config, context.Sysfs, stop)
            );
        }

        // The daemon has the connections to the VMs that both configs name.
        async Task<IReadOnlyList<Finding>> VmsBesideAsync(
            Configuration config,
            StatusReply status,
            DiagnosisReply diagnosis
        )
        {
            var names = status.Vms.ToDictionary(vm => vm.Address, vm => vm.Name);
            var isShared = config.Vms.ToLookup(vm => names.ContainsKey($"{vm.Endpoint}"));
            var shared = isShared[true]
                .SelectMany(
                    vm => diagnosis.Findings.Where(finding => finding.Subject == names[$"{vm.Endpoint}"]),
                    (vm, finding) => finding with { Subject = vm.Name }
                );
            var other = new Finding(Level.Warning, "service", $"runs on another config, {status.Config}");
            return
            [
                other,
                .. shared,
                .. await VmsAsync(config with { Vms = [.. isShared[false]] }, context.Sysfs, stop),
            ];
        }
    }

    private static async Task<List<Finding>> ExamineAsync(
        Context context,
        string path,
        Finding service,
        Func<Configuration, Task<IReadOnlyList<Finding>>> examineVms
    )
    {
        List<Finding> findings = [service];
        var result = ConfigReader.Load(path);
        findings.AddRange(result.Problems.Select(problem => new Finding(Level.Fault, "config", problem.In(path))));
        findings.AddRange(result.Warnings.Select(warning => new Finding(Level.Warning, "config", warning.In(path))));
        if (result.Config is not null)
        {
            var host = new HostSnapshot(context.Sysfs, result.Config);
            findings.AddRange(ConfigAndPorts(result.Config, path, host.Topology));
            findings.AddRange(LooseRequirements(host, path));
        }

        var config = result.Config ?? Configuration.Empty;
        findings.AddRange(await examineVms(config));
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

    private static Finding Service()
    {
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

        foreach (var problem in PortWarnings.All(config, topology))
        {
            yield return new(Level.Warning, "ports", problem.In(path));
        }

        var unstable = config.PortEntries.Distinct().Select(entry => Instability(entry, topology)).OfType<Problem>();
        foreach (var problem in Problems.Capped(unstable, "more ports depend on bus numbers"))
        {
            yield return new(Level.Warning, "ports", problem.In(path));
        }
    }

    private static Problem? Instability(PortEntry entry, Topology topology) =>
        !entry.Name.IsStable && topology.Resolve(entry.Name).Port is { } port
            ? new Problem(
                entry.Place,
                $"{entry.Name} depends on bus numbers, which can change at boot; write {topology.NameOf(port)}"
            )
            : null;

    /// <summary>Many Zigbee and Z-Wave sticks have the same id.</summary>
    private static IEnumerable<Finding> LooseRequirements(HostSnapshot host, string path)
    {
        foreach (var vm in host.Matcher.Config.Vms.Where(vm => vm.Required.Count > 0))
        {
            List<NamedDevice> own =
            [
                .. host.Devices.Where(device => host.Matcher.OwnerOf(device.Usb).Vms.Contains(vm)),
            ];
            foreach (var rule in vm.Required)
            {
                if (own.FindAll(device => rule.Matches(device.Usb, host.Topology)) is [var first, var second, ..])
                {
                    var problem = new Problem(
                        rule.Place,
                        $"{first} and {second} both meet this rule, so neither is missed alone; add a 'port' or a 'serial'"
                    );
                    yield return new(Level.Warning, "required", problem.In(path));
                }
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
