namespace Hotplugger.LabHarness;

/// <summary>From the host's wake to QEMU's attach, and how long a sleep has to wait for us.</summary>
internal sealed class WakeBenchmark(LabHost lab)
{
    private const int Rounds = 2;
    private const int SleepsPerRound = 5;

    // QEMU's own polling needs access to every device, and a guest that uses the keyboard.
    private readonly LinuxGuest _guest = LinuxGuest.StartInQemu(lab, "linux", user: "root");
    private readonly Random _random = new(1);

    private QemuVm Vm => (QemuVm)_guest.Vm;

    public void Run()
    {
        lab.Run("cp /share/floor /usr/local/bin");
        lab.Usb.Keyboard("1");
        lab.Usb.AwaitDrivers("1-1", "usbhid");

        Console.WriteLine($"\nWake to attach, {Rounds * SleepsPerRound} sleeps each\n");
        Console.WriteLine("| | Median, ms | Worst, ms | Median to the floor |\n| --- | --- | --- | --- |");
        var floor = new Samples();
        var daemon = new Samples();
        for (int round = 0; round < Rounds; round++)
        {
            lab.Run($"systemd-run -q --collect -u floor -p Nice=-10 floor sleep {Vm.Socket} 1-1");
            TakeTurn(floor);
            lab.Run("systemctl stop floor");
            Vm.Monitor("device_del hp-floor");

            lab.StartDaemon(Vm.With("ports: 1-1"));
            TakeTurn(daemon);
            lab.Run("hotplugger detach 1-1; systemctl stop hotpluggerd; rm -r /run/hotplugger");
        }
        Print("Floor", floor, floor);
        Print("hotpluggerd", daemon, floor);

        MeasureDelays();
        MeasurePolling(floor);
    }

    private static void Print(string name, Samples times, Samples floor) =>
        Console.WriteLine($"| {name} | {times.Median:F0} | {times.Worst:F0} | {times.Median / floor.Median:F2} |");

    /// <summary>Last, as nothing keeps this one clear of the kernel's race, which ends the lab.</summary>
    private void MeasurePolling(Samples floor)
    {
        var polling = new Samples();
        Vm.Monitor("device_add usb-host,id=poll,hostbus=1,hostport=1");
        try
        {
            TakeTurn(polling);
        }
        catch (LabException) when (lab.Run("dmesg").Contains("Call Trace"))
        {
            Console.WriteLine($"With QEMU's own polling, the kernel oopsed after {polling.Count} sleeps.");
        }
        if (polling.Count > 0)
        {
            Print($"QEMU's own polling, {polling.Count} sleeps", polling, floor);
        }
    }

    private void MeasureDelays()
    {
        lab.StartDaemon(Vm.With("ports: 1-1"));
        _guest.AwaitKey();
        PrintDelay("as usual");

        _guest.AwaitKey();
        Vm.Signal("STOP");
        PrintDelay("with a frozen VM");
        Vm.Signal("CONT");

        lab.Run("systemctl stop hotpluggerd");
        lab.Run("systemctl start hotpluggerd; hotplugger detach 1-1; systemctl kill -s STOP hotpluggerd");
        PrintDelay("with a frozen daemon");
        lab.Run("systemctl kill -s CONT hotpluggerd; systemctl stop hotpluggerd");
        PrintDelay("with no daemon");
    }

    private void PrintDelay(string when)
    {
        lab.Sleep();
        double seconds =
            TimeOfLast("-u hotplugger-sleep -g '^(Finished|Failed to)'")
            - TimeOfLast("-u hotplugger-sleep -g ^Starting");
        Console.WriteLine($"| The sleep's wait for us, {when} | {1000 * seconds:F0} | | |");
    }

    private double TimeOfLast(string filter) =>
        double.Parse(lab.Run($"journalctl -q -o short-unix {filter} | sort | tail -n 1").Split(' ')[0]);

    private void TakeTurn(Samples times)
    {
        _guest.AwaitKey();
        // The lab's emulator translates code as it first runs, which no real host does.
        SleepOnce();
        for (int sleep = 0; sleep < SleepsPerRound; sleep++)
        {
            times.Add(SleepOnce());
        }
    }

    private double SleepOnce()
    {
        // At any phase of QEMU's 2 s polling.
        Thread.Sleep(_random.Next(2000));
        string start = lab.Now();
        lab.Sleep();
        // Asking earlier would take CPU from what is being measured.
        Thread.Sleep(1500);
        _guest.AwaitKey();
        // By its tag, as the journal cannot tell the unit of a process that has ended before its message is read.
        double woke = TimeOfLast($"--since {start} -t systemd-sleep -g 'returned from sleep'");
        return 1000 * (Vm.LastAttachTime().GetValueOrDefault() - woke);
    }
}
