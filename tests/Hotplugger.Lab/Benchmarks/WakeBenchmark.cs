using System.Diagnostics;

namespace Hotplugger.Lab;

/// <summary>From the host's wake to QEMU's attach, and on to the first key that a Linux guest reads.</summary>
internal sealed class WakeBenchmark(LabHost lab)
{
    private const int Rounds = 2;
    private const int SleepsPerRound = 5;

    // QEMU's own polling needs access to every device.
    private readonly LinuxGuest _guest = LinuxGuest.StartInQemu(lab, "linux", user: "root");
    private readonly Random _random = new(1);

    public void Run()
    {
        var polling = new Contender("QEMU's own polling");
        var daemon = new Contender("hotpluggerd");
        for (int round = 0; round < Rounds; round++)
        {
            _guest.Vm.Monitor("device_add usb-host,id=poll,hostbus=1,hostport=1");
            TakeTurn(polling);
            _guest.Vm.Monitor("device_del poll");

            lab.StartDaemon(_guest.Vm.With("ports: 1-1"));
            TakeTurn(daemon);
            lab.Run("systemctl stop hotpluggerd");
        }

        Console.WriteLine(
            $"\nWake to key, {Rounds * SleepsPerRound} sleeps each\n\n| | To QEMU's attach, ms | To the key, ms | Worst, ms |\n| --- | --- | --- | --- |"
        );
        foreach (var contender in (Contender[])[polling, daemon])
        {
            Console.WriteLine(
                $"| {contender.Name} | {contender.ToAttach.Median:F0} | {contender.ToKey.Median:F0} | {contender.ToKey.Worst:F0} |"
            );
        }
    }

    private void TakeTurn(Contender contender)
    {
        lab.Usb.Keyboard("1");
        _guest.AwaitKey();
        for (int sleep = 0; sleep < SleepsPerRound; sleep++)
        {
            // At any phase of QEMU's 2 s polling.
            Thread.Sleep(_random.Next(2000));
            double woke = _guest.SleepHost();
            var clock = Stopwatch.StartNew();
            _guest.AwaitKey();
            contender.ToKey.Add(clock.Elapsed.TotalMilliseconds);
            contender.ToAttach.Add(1000 * (_guest.Vm.LastAttachTime().GetValueOrDefault() - woke));
        }

        lab.Usb.Unplug("1");
        _guest.Vm.Has();
    }

    private sealed record Contender(string Name)
    {
        public Samples ToAttach { get; } = new();

        public Samples ToKey { get; } = new();
    }
}
