using System.CommandLine;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Cli.Assigning;

internal sealed class MonitorVerb(Context context, bool json, Assignment? assignment)
{
    private readonly Terminal _terminal = context.Terminal;

    /// <summary>The first plug of each socket, leaving out those that a hub covers.</summary>
    private readonly List<Plug> _plugs = [];

    private List<ChosenSocket> Sockets => _plugs.ConvertAll(plug => plug.Socket);

    public static Command Create(Context context)
    {
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        var force = Verbs.ForceOption();
        var assign = new Option<string>("--assign")
        {
            Description = "On Ctrl-C, give the sockets to this VM, as 'assign' does",
            HelpName = "VM",
        };
        var options = new VmOptions();
        var command = new Command("monitor", "Name or assign sockets by plugging something in")
        {
            assign,
            config,
            json,
            force,
        };
        options.AddTo(command);
        command.Validators.Add(result =>
        {
            if (result.GetResult(assign) is null && options.AnyIsGiven(result))
            {
                result.AddError("the options for a new VM need --assign VM");
            }
        });
        command.SetAction(
            (parsed, _) =>
            {
                Terminals.HeedInterrupts();
                string? vm = parsed.GetValue(assign);
                var assignment = vm is null
                    ? null
                    : new Assignment(
                        context,
                        parsed.GetRequiredValue(config),
                        options.Read(parsed, vm),
                        parsed.GetValue(force)
                    );
                return new MonitorVerb(context, parsed.GetValue(json), assignment).RunAsync();
            }
        );
        return command;
    }

    private async Task<int> RunAsync()
    {
        assignment?.Prepare();
        var watcher = new PlugWatcher(context.Sysfs, Plugged, unplugged: plug => Show("unplugged", '-', plug));
        bool isConfirmed = await watcher.RunAsync(Invite);

        // The terminal has echoed ^C.
        if (_terminal.Width is not null)
        {
            _terminal.Error.WriteLine();
        }

        if (assignment is null)
        {
            Conclude();
            return ExitStatus.Done;
        }

        if (!isConfirmed || _plugs.Count == 0)
        {
            string why = isConfirmed ? "nothing was plugged in" : "cancelled";
            return _terminal.Fail($"{why}; the config is unchanged");
        }

        // Its stdout is for the plugs alone.
        var quiet = assignment.ReportingTo(_terminal with { Out = _terminal.Error });
        return await quiet.SaveAsync(Sockets, json: false);
    }

    private void Invite()
    {
        bool hasUsb = context.Sysfs.Buses().Count > 0;
        _terminal.Remark(
            hasUsb
                ? "Plug something into each socket that you want, then press Ctrl-C."
                : $"Waiting: {PortWarnings.NoUsb}. Press Ctrl-C to end."
        );
    }

    private void Conclude()
    {
        if (_plugs.Count == 0)
        {
            _terminal.Remark("Nothing was plugged in.");
        }
        else if (!json)
        {
            Assignment.PrintYaml(_terminal, Sockets);
        }
    }

    private void Plugged(Plug plug)
    {
        Show("plugged", '+', plug);
        if (!_plugs.Exists(seen => seen.Covers(plug)))
        {
            _plugs.RemoveAll(plug.Covers);
            _plugs.Add(plug);
        }

        if (
            assignment is not null
            && plug.Device.IsKeyboard
            && Assignment.TakesLastKeyboard(assignment.ReadHost(), Sockets)
        )
        {
            _terminal.Remark($@"Warning: {assignment.LastKeyboardWarning} Ctrl-\ cancels, in place of Ctrl-C.");
        }
    }

    private void Show(string what, char sign, Plug plug)
    {
        string socket = plug.Socket.Name.Text;
        if (json)
        {
            _terminal.Print(
                new MonitorOutput(what, socket, DeviceInfo.Of(plug.Device, socket)),
                VerbJson.Default.MonitorOutput,
                oneLine: true
            );
        }
        else
        {
            _terminal.Remark($"{sign} {socket}  {plug.Device.Id}  {plug.Device.Name}");
        }
    }
}
