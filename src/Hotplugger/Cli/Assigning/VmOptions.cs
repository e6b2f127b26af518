using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Control.Varlink;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Cli.Assigning;

/// <summary>The options that say how a VM is reached that the config does not have yet.</summary>
internal sealed class VmOptions
{
    private readonly Option<string> _socket = new("--socket")
    {
        Description = "For a new VM: its QMP socket",
        HelpName = "PATH",
    };
    private readonly Option<string> _libvirt = new("--libvirt")
    {
        Description = "For a new VM: its libvirt domain",
        HelpName = "DOMAIN",
    };
    private readonly Option<int?> _proxmox = new("--proxmox")
    {
        Description = "For a new VM: its id in Proxmox VE",
        HelpName = "ID",
    };
    private readonly Option<string> _user = new("--user")
    {
        Description = "For a new VM: the account that runs it",
        HelpName = "NAME",
    };

    private Option[] Addresses => [_socket, _libvirt, _proxmox];

    public void AddTo(Command command)
    {
        foreach (var option in Addresses.Append(_user))
        {
            command.Add(option);
        }

        command.Validators.Add(result =>
        {
            if (Addresses.Count(option => result.GetResult(option) is not null) > 1)
            {
                result.AddError($"give at most one of {string.Join(", ", Addresses.Select(option => option.Name))}");
            }
        });
    }

    public bool AnyIsGiven(System.CommandLine.Parsing.SymbolResult result) =>
        Addresses.Append(_user).Any(option => result.GetResult(option) is not null);

    public VmRequest Read(ParseResult parsed, string name) => new(name, EndpointOf(parsed), parsed.GetValue(_user));

    private VmEndpoint? EndpointOf(ParseResult parsed)
    {
        if (parsed.GetValue(_socket) is { Length: > 0 } path)
        {
            return new VmEndpoint(Path.GetFullPath(path));
        }

        if (parsed.GetValue(_libvirt) is { } domain)
        {
            return VmEndpoint.OfLibvirt(domain, session: parsed.GetValue(_user));
        }

        return parsed.GetValue(_proxmox) is { } id ? VmEndpoint.OfProxmox(id) : null;
    }
}

/// <summary>The VM that a user has named.</summary>
/// <param name="Endpoint">Needed only for a VM that the config lacks.</param>
internal sealed record VmRequest(string Name, VmEndpoint? Endpoint, string? User)
{
    /// <summary>As the config has it, or as it is to be added.</summary>
    public VmConfig FindIn(Draft draft)
    {
        // With the options for a new VM, a name is only the config's own.
        bool hasOptions = Endpoint is not null || User is not null;
        var known = hasOptions ? draft.Config.Find(Name) : BackEnds.FindEntry(draft.Config, Name);
        if (known is null)
        {
            // A VM that is found here is root's, so it is not the one that --user means.
            var endpoint = Endpoint
                ?? (hasOptions ? null : BackEnds.FindOnHost(Name))
                ?? throw VarlinkException.NoSuchVm(WhyUnknown(draft));
            var vm = new VmConfig(Name, endpoint) { User = User };
            return draft.ProblemOf([.. draft.Config.Vms, vm]) is { } problem
                ? throw VarlinkException.Failed(problem)
                : vm;
        }

        if ((Endpoint ?? known.Endpoint, User ?? known.User) == (known.Endpoint, known.User))
        {
            return known;
        }

        throw VarlinkException.Failed(
            $"{known.Name} is already reached through {known.Endpoint}; leave out the options for a new VM, or choose another name"
        );
    }

    private string WhyUnknown(Draft draft)
    {
        string name = PlainText.Excerpt(Name);
        if (PortArguments.LooksLikeOne(Name))
        {
            return $"'{name}' is a port, and the VM comes first: 'hotplugger assign VM {name}'";
        }

        var known = draft.Config.Vms.Select(vm => vm.Name).Concat(BackEnds.NamesOnHost());
        string guess = Spelling.Closest(Name, known) is { } meant ? $"did you mean '{meant}'? To" : "to";
        return $"there is no VM '{name}' in {draft.Path} or on this host; {guess} add it, give --socket PATH, --libvirt DOMAIN or --proxmox ID";
    }
}
