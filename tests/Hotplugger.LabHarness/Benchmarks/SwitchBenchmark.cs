namespace Hotplugger.LabHarness;

/// <summary>
/// A gamer's switch: from the chord's release until a keyboard and a mouse are both in a libvirt domain under
/// AppArmor, and until the host's drivers have both again.
/// </summary>
internal sealed class SwitchBenchmark(LabHost lab)
{
    private const int Rounds = 3;
    private const int SwitchesPerRound = 3;
    private const string Binds = "/run/binds";
    private const string Ports = "1-1 1-2";

    /// <summary>libvirt rebuilds the domain's profile for each device, which takes the lab seconds.</summary>
    private static readonly TimeSpan Quiet = TimeSpan.FromSeconds(8);

    // There are keys on the bus only while a guest reads the keyboard.
    private readonly LinuxGuest _guest = LinuxGuest.StartInLibvirt(lab, "linux");
    private readonly TimedChord _chord = new(lab);

    public void Run()
    {
        lab.Run("cp /share/floor /usr/local/bin; modprobe usbmon; udevadm settle");
        lab.Run($"systemd-run -q -u binds -p Nice=-20 -p StandardOutput=truncate:{Binds} floor binds");
        lab.Usb.Mouse("2");
        lab.Usb.Keyboard("1");
        var floor = new Contender("Floor", direction => _chord.StartFloor($"{direction} linux {Ports}"));
        var daemon = new Contender("hotpluggerd", _ => { });
        for (int round = 1; round <= Rounds; round++)
        {
            Console.Error.WriteLine($"Switching: round {round} of {Rounds}");
            TakeTurn(floor, warmsUp: round == 1);

            lab.StartSwitch("ports: [1-1, 1-2], hotkey: ctrl-ctrl", _guest.Vm);
            lab.AwaitHotkeyReader();
            TakeTurn(daemon, warmsUp: true);
            lab.Run("systemctl stop hotpluggerd; rm -r /run/hotplugger");
        }

        Console.WriteLine($"\nChord to both devices, {Rounds * SwitchesPerRound} switches each way\n");
        Console.WriteLine("| | Median, ms | Worst, ms | Median to its floor |\n| --- | --- | --- | --- |");
        Print($"{floor.Name}, into the domain", floor.In, floor.In);
        Print($"{daemon.Name}, into the domain", daemon.In, floor.In);
        Print($"{floor.Name}, back to the host", floor.Out, floor.Out);
        Print($"{daemon.Name}, back to the host", daemon.Out, floor.Out);
    }

    private static void Print(string name, Samples times, Samples floor) =>
        Console.WriteLine($"| {name} | {times.Median:F0} | {times.Worst:F0} | {times.Median / floor.Median:F2} |");

    /// <param name="warmsUp">The lab's emulator translates code as it first runs, which no real host does.</param>
    private void TakeTurn(Contender contender, bool warmsUp)
    {
        if (warmsUp)
        {
            SwitchIn(contender);
            SwitchOut(contender);
        }

        for (int count = 0; count < SwitchesPerRound; count++)
        {
            contender.In.Add(SwitchIn(contender));
            contender.Out.Add(SwitchOut(contender));
        }
    }

    private double SwitchIn(Contender contender)
    {
        AwaitHostsDrivers();
        int before = _guest.Vm.Attaches;
        PressChord(contender, "in");
        lab.Await("both attaches", before + 2, () => _guest.Vm.Attaches);
        return 1000 * (_guest.Vm.LastAttachTime().GetValueOrDefault() - _chord.ReleasedAt);
    }

    private double SwitchOut(Contender contender)
    {
        _guest.AwaitKey();
        PressChord(contender, "out");
        AwaitHostsDrivers();
        return 1000 * (double.Parse(lab.Run($"tail -n 1 {Binds}")) - _chord.ReleasedAt);
    }

    private void AwaitHostsDrivers()
    {
        lab.Usb.AwaitDrivers("1-1", "usbhid");
        lab.Usb.AwaitDrivers("1-2", "usbhid");
    }

    private void PressChord(Contender contender, string direction)
    {
        lab.Run("while pgrep -x 'virt-aa-helper|apparmor_parser' || systemctl -q is-active floor; do sleep 0.2; done");
        contender.Prepare(direction);
        _chord.Press(Quiet);
    }

    /// <param name="Prepare">Is given "in" or "out" before each chord.</param>
    private sealed record Contender(string Name, Action<string> Prepare)
    {
        public Samples In { get; } = new();

        public Samples Out { get; } = new();
    }
}
