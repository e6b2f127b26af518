using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline;

namespace Hotplugger.Cli;

internal sealed class MonitorVerb(Context context, bool json, Assignment? assignment)
{
    private readonly Terminal _terminal = context.Terminal;

    /// <summary>The first plug of each socket, leaving out those that a hub covers.</summary>
    private readonly List<Plug> _plugs = [];

    public static Command Create(Context context)
    {
        var (config, json) = (Verbs.ConfigOption(), Verbs.JsonOption());
        var assign = new Option<string>("--assign")
        {
            Description = "Add the sockets to this VM in the config, and reload",
            HelpName = "VM",
        };
        var socket = new Option<string>("--socket") { Description = "For a new VM: its QMP socket", HelpName = "PATH" };
        var libvirt = new Option<string>("--libvirt")
        {
            Description = "For a new VM: its libvirt domain",
            HelpName = "DOMAIN",
        };
        var command = new Command("monitor", "Name or assign sockets by plugging something in")
        {
            assign,
            socket,
            libvirt,
            config,
            json,
        };
        command.Validators.Add(result =>
        {
            int addresses = new[] { socket, libvirt }.Count(option => result.GetResult(option) is not null);
            if (addresses > (result.GetResult(assign) is null ? 0 : 1))
            {
                result.AddError("give --assign VM with at most one of --socket and --libvirt");
            }
        });
        command.SetAction(
            async (parsed, _) =>
            {
                Terminals.HeedInterrupts();
                var endpoint =
                    parsed.GetValue(socket) is { Length: > 0 } path ? new VmEndpoint(Path.GetFullPath(path))
                    : parsed.GetValue(libvirt) is { } domain ? new VmEndpoint(null, domain)
                    : null;
                var assignment = parsed.GetValue(assign) is { } vm
                    ? new Assignment(context, parsed.GetRequiredValue(config), vm, endpoint)
                    : null;
                return assignment?.IsPossible() == false
                    ? ExitStatus.Failed
                    : await new MonitorVerb(context, parsed.GetValue(json), assignment).RunAsync();
            }
        );
        return command;
    }

    private async Task<int> RunAsync()
    {
        bool confirmed = await new PlugWatcher(context.Sysfs, Plugged, plug => Show("unplugged", '-', plug)).RunAsync(
            () =>
                _terminal.Remark(
                    context.Sysfs.Buses().Count == 0
                        ? $"Waiting: {PortWarnings.NoUsb}. Press Ctrl-C to end."
                        : "Plug something into each socket that you want, then press Ctrl-C."
                )
        );
        // The terminal has echoed ^C.
        if (_terminal.Width is not null)
        {
            _terminal.Error.WriteLine();
        }

        if (assignment is not null)
        {
            return confirmed && _plugs.Count > 0
                ? await assignment.SaveAsync(_plugs)
                : _terminal.Fail($"{(confirmed ? "nothing was plugged in" : "cancelled")}; the config is unchanged");
        }

        if (_plugs.Count == 0)
        {
            _terminal.Remark("Nothing was plugged in.");
        }
        else if (!json)
        {
            Assignment.PrintYaml(_terminal, _plugs);
        }

        return ExitStatus.Done;
    }

    private void Plugged(Plug plug)
    {
        Show("plugged", '+', plug);
        if (!_plugs.Exists(seen => seen.Covers(plug)))
        {
            _plugs.RemoveAll(plug.Covers);
            _plugs.Add(plug);
        }
        assignment?.WarnOfLastKeyboard(plug, _plugs);
    }

    private void Show(string what, char sign, Plug plug)
    {
        if (json)
        {
            _terminal.Print(
                new MonitorOutput(what, plug.Socket, DeviceInfo.Of(plug.Device, plug.Socket)),
                VerbJson.Default.MonitorOutput,
                oneLine: true
            );
        }
        else
        {
            _terminal.Remark(
                $"{sign} {plug.Socket}  {plug.Device.Id}  {_terminal.Fit(plug.Device.Name, plug.Socket.Length + 15)}"
            );
        }
    }
}
