namespace Hotplugger.Lab;

/// <summary>From the verb's start, or the chord's release, to QEMU's attach in the next VM.</summary>
internal sealed class SwitchBenchmark(LabHost lab)
{
    private const int Rounds = 3;
    private const int SwitchesPerRound = 5;
    private const string Start = "/run/start";

    /// <summary>Prints the kernel's time of each report in which no key is down.</summary>
    private const string Releases = """
        $| = 1;
        open BUS, "<", "/dev/usbmon1" or die $!;
        while (sysread BUS, $event, 4096) {
            ($kind, $seconds, $micro) = unpack "x8 a2 x6 q l", $event;
            printf "%d.%06d\n", $seconds, $micro if $kind eq "C\1" and substr($event, 48) eq "\0" x 8;
        }
        """;

    // The keyboard comes from a guest that uses it, as only then are there keys on the bus.
    private readonly LinuxGuest _guest = LinuxGuest.StartInQemu(lab, "linux");
    private readonly QemuVm _next = new QemuVm(lab, "next").Start();

    private string Forth => $"{((QemuVm)_guest.Vm).Socket} {_next.Socket} 1-1";

    private string Back => $"{_next.Socket} {((QemuVm)_guest.Vm).Socket} 1-1";

    public void Run()
    {
        lab.Run("cp /share/floor /usr/local/bin; modprobe usbmon; udevadm settle");
        lab.Usb.Keyboard("1");
        lab.Usb.AwaitDrivers("1-1", "usbhid");

        var (verbFloor, chordFloor, verb, chord) = (new Samples(), new Samples(), new Samples(), new Samples());
        for (int round = 1; round <= Rounds; round++)
        {
            Console.Error.WriteLine($"Switching: round {round} of {Rounds}");
            TakeTurn(verbFloor, $"floor switch {Back}", () => RunVerb($"floor switch {Forth}"));
            TakeTurn(chordFloor, $"floor switch {Back}", PressChordForFloor);
            _next.Monitor("device_del hp-floor");

            lab.StartSwitch("ports: 1-1, hotkey: ctrl-ctrl", _guest.Vm, _next);
            lab.AwaitHotkeyReader();
            TakeTurn(verb, "hotplugger switch linux", () => RunVerb("hotplugger switch"));
            TakeTurn(chord, "hotplugger switch linux", PressChord);
            lab.Run("hotplugger switch host; systemctl stop hotpluggerd; rm -r /run/hotplugger");
        }

        Console.WriteLine($"\nSwitch to attach, {Rounds * SwitchesPerRound} switches each\n");
        Console.WriteLine("| | Median, ms | Worst, ms | Median to its floor |\n| --- | --- | --- | --- |");
        Print("Floor, started by hand", verbFloor, verbFloor);
        Print("`hotplugger switch`", verb, verbFloor);
        Print("Floor, waiting for the chord", chordFloor, chordFloor);
        Print("The hotkey", chord, chordFloor);
    }

    private static void Print(string name, Samples times, Samples floor) =>
        Console.WriteLine($"| {name} | {times.Median:F0} | {times.Worst:F0} | {times.Median / floor.Median:F2} |");

    private void TakeTurn(Samples times, string goBack, Action begin)
    {
        // The lab's emulator translates code as it first runs, which no real host does.
        SwitchOnce(goBack, begin);
        for (int count = 0; count < SwitchesPerRound; count++)
        {
            times.Add(SwitchOnce(goBack, begin));
        }
    }

    private double SwitchOnce(string goBack, Action begin)
    {
        lab.Run(goBack);
        _guest.AwaitKey();
        double? before = _next.LastAttachTime();
        Thread.Sleep(1000);
        begin();
        lab.Await("the attach", () => _next.LastAttachTime() != before);
        return 1000 * (_next.LastAttachTime().GetValueOrDefault() - double.Parse(lab.Run($"tail -n 1 {Start}")));
    }

    private void RunVerb(string command) => lab.Run($"echo $EPOCHREALTIME >{Start}; {command}");

    private void PressChordForFloor()
    {
        // It has the daemon's priority.
        lab.Run($"systemd-run -q --collect -u floor -p Nice=-10 floor chord {Forth}");
        PressChord();
    }

    private void PressChord()
    {
        lab.Write("/run/releases", Releases);
        lab.Run($"systemd-run -q --collect -u releases -p StandardOutput=truncate:{Start} perl /run/releases; sleep 2");
        lab.Usb.Press("ctrl", "ctrl_r");

        // Asking earlier would take CPU from what is being measured.
        Thread.Sleep(1500);
        lab.Run("systemctl stop releases");
    }
}
