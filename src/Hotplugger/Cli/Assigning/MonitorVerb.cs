using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Cli.Assigning;

/// <param name="request">The VM that is to get the sockets, if any.</param>
internal sealed class MonitorVerb(Context context, ConfigChange change, VmRequest? request)
{
    private readonly Terminal _terminal = context.Terminal;

    /// <summary>The first plug of each socket, leaving out those that a hub covers.</summary>
    private readonly List<Plug> _plugs = [];

    private List<ChosenSocket> Sockets => _plugs.ConvertAll(plug => plug.Socket);

    public static Command Create(Context context)
    {
        var edit = new EditOptions();
        var assign = new Option<string>("--assign")
        {
            Description = "On Ctrl-C, give the sockets to this VM, as 'assign' does",
            HelpName = "VM",
        };
        var options = new VmOptions();
        var command = new Command("monitor", "Name or assign sockets by plugging something in") { assign };
        edit.AddTo(command);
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
                return new MonitorVerb(
                    context,
                    edit.Read(parsed, context),
                    vm is null ? null : options.Read(parsed, vm)
                ).RunAsync();
            }
        );
        return command;
    }

    private async Task<int> RunAsync()
    {
        request?.FindIn(change.Begin());
        var watcher = new PlugWatcher(context.Sysfs, Plugged, unplugged: plug => Show("unplugged", '-', plug));
        bool isConfirmed = await watcher.RunAsync(Invite);

        // The terminal has echoed ^C.
        if (_terminal.Width is not null)
        {
            _terminal.Error.WriteLine();
        }

        if (request is null)
        {
            Conclude();
            return ExitStatus.Done;
        }

        if (!isConfirmed || _plugs.Count == 0)
        {
            string why = isConfirmed ? "nothing was plugged in" : "cancelled";
            return _terminal.Fail($"{why}; the config is unchanged", FailureKind.Cancelled);
        }

        // Its stdout is for the plugs alone.
        var quiet = context with { Terminal = _terminal with { Out = _terminal.Error } };
        var edit = change with { Context = quiet, IsJson = false };
        return await edit.RunAsync(draft => new Assignment(quiet, draft, request, Sockets).AddPorts(moves: false));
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
        else if (!change.IsJson)
        {
            _terminal.Remark("Paste this below a VM's name in the config:");
            _terminal.Out.WriteLine("    ports:");
            Sockets.ForEach(socket =>
                _terminal.Out.WriteLine($"      - {NewItem.Of(new NewPort(socket.Name, socket.DeviceName)).InBlock}")
            );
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

        if (request is not null && plug.Device.IsKeyboard && TakesLastKeyboard())
        {
            _terminal.Remark($@"{HostsNeeds.LastKeyboardWarning(request.Name)} Ctrl-\ cancels, in place of Ctrl-C.");
        }
    }

    private bool TakesLastKeyboard()
    {
        var host = new HostSnapshot(context.Sysfs, ConfigReader.Load(change.Path).Config ?? Configuration.Empty);
        var keyboards = HostsNeeds.KeyboardsOf(host);
        return keyboards.Count > 0
            && !keyboards.Except(Sockets.SelectMany(socket => host.DevicesIn(socket.Port))).Any();
    }

    private void Show(string what, char sign, Plug plug)
    {
        string socket = plug.Socket.Name.Text;
        if (change.IsJson)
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
