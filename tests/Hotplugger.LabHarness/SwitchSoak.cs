namespace Hotplugger.LabHarness;

/// <summary>Switches among the host, a QMP VM and a libvirt VM. After each, a key must reach the new owner and no other.</summary>
internal sealed class SwitchSoak(LabHost lab, int seed)
{
    private const int Switches = 200;
    private const string Host = "host";
    private const string Plain = "plain";
    private const string Domain = "domain";

    private static readonly string[] Order = [Host, Plain, Domain];

    private readonly Random _random = new(seed);
    private readonly Dictionary<string, NestedVm> _vms = [];
    private readonly Dictionary<string, TypedKeys> _typed = [];
    private readonly List<string> _ways = [];
    private string _position = Host;

    private string Next => Order[(Array.IndexOf(Order, _position) + 1) % Order.Length];

    public void Run()
    {
        _typed[Host] = TypedKeys.OnHost(lab);
        StartGuest(Plain);
        StartGuest(Domain);
        lab.Usb.Mouse("2");
        lab.Usb.Keyboard("1");
        lab.StartSwitch(
            $"ports: [1-1, 1-2], between: [{string.Join(", ", Order)}], hotkey: ctrl-ctrl",
            _vms[Plain],
            _vms[Domain]
        );
        lab.AwaitHotkeyReader();
        CheckKey('z');

        for (int count = 1; count <= Switches; count++)
        {
            SwitchSomehow();
            lab.Await("the count of switches in the journal", $"{count}", () =>
                lab.Journal("-o cat | grep -c ^Switched")
            );
            CheckKey((char)('a' + count % 25));
            if (count % 20 == 0)
            {
                Console.Error.WriteLine($"{count} switches");
            }
        }

        string ways = string.Join(", ", _ways.CountBy(way => way).Select(way => $"{way.Value} {way.Key}"));
        Console.WriteLine($"After each of {Switches} switches, a key reached the new owner and no other: {ways}.");
    }

    private void StartGuest(string name)
    {
        var guest =
            name == Plain ? LinuxGuest.StartInQemu(lab, name) : LinuxGuest.StartInLibvirt(lab, name, isConfined: false);
        _vms[name] = guest.Vm;
        _typed[name] = TypedKeys.In(lab, guest);
    }

    private void SwitchSomehow()
    {
        string target = Next;
        switch (_random.Next(12))
        {
            case 0 when _position != Host:
                _ways.Add("by a kill of the VM");
                KillAndRestart(_position, heir: target);
                break;
            case 1 or 2 or 3:
                _ways.Add("by name");
                target = Order.Where(name => name != _position).ElementAt(_random.Next(2));
                lab.Run($"hotplugger switch {target}");
                break;
            case 4 or 5 or 6:
                _ways.Add("by the verb");
                lab.Run("hotplugger switch");
                break;
            default:
                _ways.Add("by the hotkey");
                lab.Usb.Press("ctrl", "ctrl_r");
                break;
        }

        _position = target;
        lab.Await("the switch's position", target, lab.SwitchPosition);
    }

    private void KillAndRestart(string name, string heir)
    {
        _vms[name].Kill();
        lab.Await("the switch's position", heir, lab.SwitchPosition);
        if (_vms[name] is LibvirtDomain domain)
        {
            domain.Virsh("undefine");
        }

        string started = $"-o cat | grep -c '^{name} is running'";
        string before = lab.Journal(started);
        StartGuest(name);
        lab.Await($"the daemon has met {name} again", () => lab.Journal(started) != before);
    }

    private void CheckKey(char key)
    {
        _typed[_position].PressUntilItArrives(key);
        foreach (var other in _typed.Values.Where(typed => typed.Name != _position))
        {
            other.MustLack(key);
            other.Clear();
        }
    }
}
