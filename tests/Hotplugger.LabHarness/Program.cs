using Hotplugger.LabHarness;

try
{
    switch (args)
    {
        case ["demo"]:
            Demo.Run();
            return 0;
        case ["scale", var executable]:
            ScaleBenchmark.Run(Path.GetFullPath(executable));
            return 0;
        case ["latency", var kind, var floor]:
            return InLab(lab => new LatencyBenchmark(lab, kind).Run(), floor);
        case ["wake", var floor]:
            return InLab(lab => new WakeBenchmark(lab).Run(), floor);
        case ["switch", var floor]:
            return InLab(lab => new SwitchBenchmark(lab).Run(), floor);
        case ["busy-bus"]:
            return InLab(lab => new BusyBusBenchmark(lab).Run());
        case ["switches", var seed]:
            return InLab(lab => new SwitchSoak(lab, int.Parse(seed)).Run());
        case ["sleeps", var kind, var count]:
            return InLab(lab => new SleepSoak(lab, kind, int.Parse(count)).Run());
        case ["waiting"]:
            return InLab(WaitingBenchmark.Run);
        case ["shared-socket"]:
            return InLab(SharedSocketBenchmark.Run);
        case ["replay", var report, var device]:
            var shape = DeviceReplay.Load(report, device);
            return InLab(lab => DeviceReplay.Run(lab, shape));
        case ["idle"]:
            return InLab(IdleBenchmark.Run);
        case ["soak", var seed]:
            return InLab(lab => new Soak(lab, int.Parse(seed)).Run());
        default:
            Console.Error.WriteLine("Run this through make: demo, bench, soak, sleeps or replay.");
            return 2;
    }
}
catch (LabException e)
{
    Console.Error.WriteLine($"FAILED: {e.Message}");
    return 1;
}

static int InLab(Action<LabHost> run, params string[] files)
{
    using var lab = new LabHost(files);
    try
    {
        run(lab);
    }
    finally
    {
        lab.KeepJournal();
    }

    return 0;
}
