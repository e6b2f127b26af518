using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Config.Parsing;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Cli.Assigning;

/// <summary>A socket that a user has chosen.</summary>
/// <param name="Port">The half that stands for it.</param>
/// <param name="DeviceName">What is or was plugged in there.</param>
internal sealed record ChosenSocket(UsbPort Port, PortName Name, string? DeviceName)
{
    public static ChosenSocket Of(UsbPort port, Topology topology, string? deviceName)
    {
        var socket = topology.SocketOf(port);
        return new ChosenSocket(socket, topology.StableNameOf(socket), deviceName);
    }
}

/// <summary>Makes one kind of edit, and returns whether it had to change the file.</summary>
/// <param name="findVm">Gives the VM as the config has it, or as it is to be added.</param>
internal delegate bool SocketEdit(
    ConfigChange change,
    Func<Configuration, VmConfig> findVm,
    IReadOnlyList<ChosenSocket> sockets
);

/// <summary>Gives sockets to a VM in the config, for <c>assign</c> and <c>monitor --assign</c>. A refusal is a <see cref="VarlinkException"/>.</summary>
internal sealed class Assignment(Context context, string path, VmRequest request, bool isForced)
{
    private readonly Terminal _terminal = context.Terminal;
    private readonly ConfigChange _change = new(context, path, isForced);

    public string LastKeyboardWarning =>
        $"this is the host's last USB keyboard. In this socket, it goes to {request.Name} whenever that runs.";

    /// <summary>Devices in the sockets that are to stay with the host.</summary>
    public IReadOnlyList<UsbDevice> Excluded { get; set; } = [];

    public static void PrintYaml(Terminal terminal, IEnumerable<ChosenSocket> sockets)
    {
        terminal.Remark("Paste this below a VM's name in the config:");
        terminal.Out.WriteLine("    ports:");
        foreach (var socket in sockets)
        {
            string comment = socket.DeviceName is null ? "" : $"  # {socket.DeviceName}";
            terminal.Out.WriteLine($"      - {socket.Name}{comment}");
        }
    }

    /// <summary>Says what is in the way before the user has crawled under the desk.</summary>
    public void Prepare() => FindVm(_change.Load().Config);

    public HostSnapshot ReadHost() => new(context.Sysfs, ConfigReader.Load(path).Config ?? Configuration.Empty);

    public Assignment ReportingTo(Terminal terminal) =>
        new(context with { Terminal = terminal }, path, request, isForced);

    /// <summary>Whether the host has a USB keyboard now, and would have none with these sockets gone.</summary>
    public static bool TakesLastKeyboard(HostSnapshot host, IReadOnlyList<ChosenSocket> sockets)
    {
        bool IsChosen(NamedDevice device) =>
            sockets.Any(socket => host.Topology.Covering(device.Usb.Port).Contains(socket.Port));

        List<NamedDevice> keyboards = [.. host.Devices.Where(device => device.Usb.IsKeyboard && !host.IsForVm(device))];
        return keyboards.Count > 0 && keyboards.TrueForAll(IsChosen);
    }

    /// <param name="instead">Set if the sockets are not to be added to the VM's <c>ports</c>.</param>
    public async Task<int> SaveAsync(IReadOnlyList<ChosenSocket> sockets, bool json, SocketEdit? instead = null)
    {
        bool isChanged;
        using (_change.Lock())
        {
            // First, so that no failure leaves a socket assigned without them.
            isChanged = Exclude();
            isChanged |= instead?.Invoke(_change, FindVm, sockets) ?? Edit(sockets);
        }

        var config = _change.Load().Config;
        var vm = FindVm(config);
        _change.WarnOfDeviceRules(config, sockets.Select(socket => socket.Port), vm.Name);
        return await _change.ApplyAsync([.. sockets.Select(socket => socket.Name.Text)], isChanged, json);
    }

    private bool Exclude()
    {
        if (Excluded.Count == 0)
        {
            return false;
        }

        var (config, source) = _change.Load();
        var vm = FindVm(config);
        _change.Save(source, new ConfigEditor(_change.Folder).AddExclusions(source.Text, vm, Excluded));
        _terminal.Remark($"Excluded {string.Join(", ", Excluded.Select(device => device.Name))} from {vm.Name}.");
        return true;
    }

    /// <summary>Returns whether it had to change the file.</summary>
    private bool Edit(IReadOnlyList<ChosenSocket> sockets)
    {
        // The file is read again, as it may have been edited meanwhile.
        var (config, source) = _change.Load();
        var vm = FindVm(config);
        var topology = new Topology(context.Sysfs);
        var matcher = new Matcher(config, topology);
        List<ChosenSocket> fresh =
        [
            .. sockets.DistinctBy(socket => socket.Port).Where(socket => !matcher.VmsListing(socket.Port).Contains(vm)),
        ];
        if (fresh.Count == 0)
        {
            _terminal.Remark($"{vm.Name} has these sockets already.");
            return false;
        }

        var ports = fresh.ConvertAll(socket => new NewPort(socket.Name, socket.DeviceName));
        if (new ConfigEditor(_change.Folder).AddPorts(source.Text, vm, ports) is not { } edited)
        {
            PrintYaml(_terminal, fresh);
            throw VarlinkException.Failed(
                $"cannot add to the ports of {vm.Name} without changing more, as when they are an anchor; the config is unchanged"
            );
        }

        _change.Save(source, edited);
        string count = fresh.Count == 1 ? "1 socket" : $"{fresh.Count} sockets";
        _terminal.Remark($"Added {count} to {vm.Name} in {path}.");
        RemarkOn(fresh, vm, matcher, topology);
        return true;
    }

    private void RemarkOn(List<ChosenSocket> added, VmConfig vm, Matcher before, Topology topology)
    {
        var earlier = vm.Ports.Select(entry => topology.Resolve(entry.Name).Port).OfType<UsbPort>();
        List<UsbPort> listed = [.. earlier, .. added.Select(socket => socket.Port)];
        foreach (var socket in added)
        {
            if (before.VmsListing(socket.Port).FirstOrDefault() is { } other)
            {
                _terminal.Remark($"Note: {other.Name} lists {socket.Name} too; see 'hotplugger status {socket.Name}'.");
            }

            if (PortWarnings.PairingWarning(socket.Port, listed, topology) is { } warning)
            {
                _terminal.Remark($"Note on {socket.Name}: {warning}.");
            }
        }
    }

    /// <summary>As the config has it, or as it is to be added.</summary>
    private VmConfig FindVm(Configuration config)
    {
        // With the options for a new VM, a name is only the config's own.
        bool hasOptions = request.Endpoint is not null || request.User is not null;
        var known = hasOptions ? config.Find(request.Name) : BackEnds.FindEntry(config, request.Name);
        if (known is null)
        {
            return NewVm(config);
        }

        bool isSameAddress = request.Endpoint is null || request.Endpoint == known.Endpoint;
        if (isSameAddress && (request.User is null || request.User == known.User))
        {
            return known;
        }

        throw VarlinkException.Failed(
            $"{known.Name} is already reached through {known.Endpoint}; leave out the options for a new VM, or choose another name"
        );
    }

    private string WhyUnknown(Configuration config)
    {
        string name = PlainText.Excerpt(request.Name);
        if (PortArguments.LooksLikeOne(request.Name))
        {
            return $"'{name}' is a port, and the VM comes first: 'hotplugger assign VM {name}'";
        }

        var known = config.Vms.Select(vm => vm.Name).Concat(BackEnds.NamesOnHost());
        string guess = Spelling.Closest(request.Name, known) is { } meant ? $"did you mean '{meant}'? To" : "to";
        return $"there is no VM '{name}' in {path} or on this host; {guess} add it, give --socket PATH, --libvirt DOMAIN or --proxmox ID";
    }

    private VmConfig NewVm(Configuration config)
    {
        // A VM that is found here is root's, so it is not the one that --user means.
        var found = request is { Endpoint: null, User: null } ? BackEnds.FindOnHost(request.Name) : null;
        var endpoint = request.Endpoint ?? found ?? throw VarlinkException.Failed(WhyUnknown(config));
        var vm = new VmConfig(request.Name, endpoint) { User = request.User };
        var problems = ConfigReader.Parse(ConfigDocument.Meaning(new([.. config.Vms, vm])), _change.Folder).Problems;
        return problems.Count == 0 ? vm : throw VarlinkException.Failed(problems[0].Message);
    }
}
