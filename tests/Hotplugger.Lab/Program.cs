using Hotplugger.Lab;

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
        case ["latency", var floor]:
            return InLab(lab => new LatencyBenchmark(lab).Run(), floor);
        case ["wake"]:
            return InLab(lab => new WakeBenchmark(lab).Run());
        case ["idle"]:
            return InLab(IdleBenchmark.Run);
        case ["soak", var seed]:
            return InLab(lab => new Soak(lab, int.Parse(seed)).Run());
        default:
            Console.Error.WriteLine("Run this through make: demo, bench or soak.");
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
    run(lab);
    return 0;
}
