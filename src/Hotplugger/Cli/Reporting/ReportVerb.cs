using System.CommandLine;
using System.Text.Json;
using Hotplugger.Cli.Inspecting;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;

namespace Hotplugger.Cli.Reporting;

/// <summary>Gathers what a maintainer needs, whatever is broken.</summary>
internal sealed class ReportVerb(Context context)
{
    private readonly List<string> _unread = [];
    private readonly StandIns _standIns = StandIns.OfThisHost();

    public static Command Create(Context context)
    {
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        json.Description = "It prints JSON anyway";
        var command = new Command("report", "Print what a bug report needs, with nothing private in it")
        {
            config,
            json,
        };
        command.SetAction(
            async (parsed, stop) =>
            {
                var verb = new ReportVerb(context);
                var report = await verb.GatherAsync(parsed.WasGiven(config) ? parsed.GetValue(config) : null, stop);
                context.Terminal.Out.WriteLine(verb._standIns.Apply(report));
                return ExitStatus.Done;
            }
        );
        return command;
    }

    private async Task<BugReport> GatherAsync(string? givenPath, CancellationToken stop)
    {
        var status = await AskAsync(DaemonInterface.GetStatus, "status");
        string path = givenPath ?? status?.Config ?? Configuration.DefaultPath;
        var loaded = ConfigReader.Load(path);
        var config = loaded.Config ?? Configuration.Empty;
        var findings = await DoctorVerb.ExamineAsync(context, path, stop);
        var tree = new TreeRecorder(context.Sysfs, config, _unread);
        var usb = tree.Record();
        foreach (var device in usb.Devices)
        {
            _standIns.AddSerial(device.Serial);
        }

        var facts = new HostFacts(_unread);
        return new BugReport(
            BugReport.CurrentFormat,
            facts.Versions(),
            Describe(path, loaded, tree),
            status is null ? null : PublicJson.ToElement(status),
            findings,
            ControllersIn(findings, config),
            usb,
            facts.Journal(),
            _unread
        );
    }

    private async Task<TReply?> AskAsync<TReply>(VarlinkMethod<NoParameters, TReply> method, string what)
        where TReply : class
    {
        try
        {
            return await context.Daemon.CallAsync(method, new NoParameters());
        }
        catch (Exception e) when (e is NoDaemonException or VarlinkException)
        {
            _unread.Add($"{what}: {e.Message}");
            return null;
        }
    }

    private ReportedConfig Describe(string path, ConfigResult loaded, TreeRecorder tree)
    {
        var privacy = new PrivateConfig(_standIns, tree.Devices);
        if (loaded.Config is { } config)
        {
            var document = ConfigDocument.Of(privacy.WithPlainSerials(config));
            return new ReportedConfig(
                path,
                JsonSerializer.SerializeToElement(document, ConfigJson.Default.ConfigDocument)
            );
        }

        _unread.Add($"config: {loaded.Problems[0].In(path)}");
        return new ReportedConfig(path, Lines: loaded.Source is null ? null : privacy.LinesOf(loaded.Source.Text));
    }

    private List<ReportedVm> ControllersIn(List<Finding> findings, Configuration config)
    {
        var vms = new List<ReportedVm>();
        foreach (var finding in findings)
        {
            if (finding.Controllers is { } controllers)
            {
                vms.Add(new ReportedVm(finding.Subject, controllers));
            }
        }

        var silent = config.Vms.Select(vm => vm.Name).Except(vms.Select(vm => vm.Name));
        _unread.AddRange(silent.Select(name => $"controllers of {name}: it is not running, or does not answer"));
        return vms;
    }
}
