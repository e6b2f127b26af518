using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

/// <summary>The second half of <c>monitor --assign</c>: puts sockets into the config.</summary>
/// <param name="endpoint">Needed only for a VM that the config lacks.</param>
internal sealed class Assignment(Context context, string path, string name, VmEndpoint? endpoint)
{
    private readonly Terminal _terminal = context.Terminal;

    private string Folder => Path.GetDirectoryName(Path.GetFullPath(path)) ?? "/";

    public static void PrintYaml(Terminal terminal, IEnumerable<Plug> plugs)
    {
        terminal.Remark("Paste this below a VM's name in the config:");
        terminal.Out.WriteLine("    ports:");
        foreach (var plug in plugs)
        {
            terminal.Out.WriteLine($"      - {plug.Socket}  # {plug.Device.Name}");
        }
    }

    /// <summary>Says what is in the way before the user has crawled under the desk.</summary>
    public bool IsPossible()
    {
        if (Load() is null)
        {
            return false;
        }

        if (Files.IsWritable(Path.GetDirectoryName(Files.RealPath(path)) ?? "/"))
        {
            return true;
        }

        _terminal.Fail($"cannot change {path}; use sudo");
        return false;
    }

    public void WarnOfLastKeyboard(Plug latest, List<Plug> chosen)
    {
        if (!latest.Device.IsKeyboard)
        {
            return;
        }

        var host = new HostSnapshot(context.Sysfs, ConfigReader.Load(path).Config ?? Configuration.Empty);
        var keyboards = host.Devices.Where(device => device.Usb.IsKeyboard && !host.IsForVm(device));
        var plugs = keyboards.Select(keyboard => new Plug(keyboard.Usb, host.Topology.SocketName(keyboard.Usb.Port)));
        if (plugs.Any(keyboard => !chosen.Exists(plug => plug.Covers(keyboard))))
        {
            return;
        }

        _terminal.Remark(
            $"Warning: this is the host's last USB keyboard. Left in this socket, it goes to {name} whenever that runs. "
                + @"Ctrl-\ cancels, in place of Ctrl-C."
        );
    }

    public async Task<int> SaveAsync(List<Plug> plugs)
    {
        // The file is read again, as it may have been edited meanwhile.
        var topology = new Topology(context.Sysfs);
        if (Load() is not var (source, config, vm))
        {
            return Failed(plugs, "the config is unchanged");
        }

        var matcher = new Matcher(config, topology);
        var fresh = plugs.FindAll(plug => !matcher.VmsListing(plug.Device.Port).Contains(vm));
        if (fresh.Count == 0)
        {
            _terminal.Remark($"{name} has these sockets already.");
            return ExitStatus.Done;
        }

        var ports = fresh
            .Select(plug =>
                (
                    PortName.Parse(plug.Socket, out _) ?? new(plug.Device.Port.ToString(), plug.Device.Port),
                    plug.Device.Name
                )
            )
            .ToList();
        if (ConfigEditor.AddPorts(source.Text, Folder, vm, ports) is not { } edited)
        {
            return Failed(
                fresh,
                $"cannot add to the ports of {name} without changing more, as when they are an anchor; the config is unchanged"
            );
        }

        (source with { Text = edited }).Replace(path);

        _terminal.Remark($"Added {(fresh.Count == 1 ? "1 socket" : $"{fresh.Count} sockets")} to {name} in {path}.");
        foreach (var plug in fresh)
        {
            if (matcher.VmsListing(plug.Device.Port).FirstOrDefault() is { } other)
            {
                _terminal.Remark($"Note: {other.Name} lists {plug.Socket} too; see 'hotplugger status {plug.Socket}'.");
            }
        }
        return await ApplyAsync();
    }

    private async Task<int> ApplyAsync()
    {
        string? inForce = (await context.Daemon.TryCallAsync(DaemonInterface.GetStatus))?.Config;
        if (inForce is not null && Files.RealPath(inForce) == Files.RealPath(path))
        {
            int status = await ReloadVerb.RunAsync(context);
            if (status == ExitStatus.Done)
            {
                _terminal.Remark("The daemon has reloaded; see 'hotplugger status'.");
            }

            return status;
        }
        _terminal.Remark(
            inForce is null
                ? "Start the daemon with 'systemctl enable --now hotpluggerd'."
                : $"The daemon runs on another config, {inForce}."
        );
        return ExitStatus.Done;
    }

    private int Failed(List<Plug> plugs, string reason)
    {
        _terminal.Fail(reason);
        PrintYaml(_terminal, plugs);
        return ExitStatus.Failed;
    }

    private (ConfigText Source, Configuration Config, VmConfig Vm)? Load()
    {
        var result = ConfigReader.Load(path);
        foreach (var problem in result.Problems)
        {
            _terminal.Remark(problem.In(path));
        }

        if (result is not { Config: { } config, Source: { } source })
        {
            return null;
        }

        var known = config.Vms.FirstOrDefault(one => one.Name == name);
        var vm = known ?? (endpoint is null ? null : new VmConfig(name, endpoint));
        string? obstacle =
            vm is null ? $"there is no VM '{name}' in {path}; to add it, give --socket PATH or --libvirt DOMAIN"
            : endpoint is not null && endpoint != vm.Endpoint
                ? $"{name} is already reached through {vm.Endpoint}; leave out --socket and --libvirt, or choose another name"
            : source.Text.Contains('\uFFFD')
                ? $"{path} has characters that are not UTF-8 and would be lost; save it as UTF-8"
            : known is null
            && ConfigReader.Parse(ConfigDocument.Meaning(new([.. config.Vms, vm])), Folder).Problems is [var first, ..]
                ? first.Message
            : null;
        if (obstacle is null && vm is not null)
        {
            return (source, config, vm);
        }

        _terminal.Fail($"{obstacle}");
        return null;
    }
}
