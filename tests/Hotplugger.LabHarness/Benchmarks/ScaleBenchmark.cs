using System.Diagnostics;

namespace Hotplugger.LabHarness;

/// <summary>The native executable on this machine, with a generated host on which each VM has a controller with ten devices. Such ports cannot be held.</summary>
internal sealed class ScaleBenchmark : IDisposable
{
    private const int PerVm = 10,
        Replugs = 300,
        Flood = 100_000;

    private readonly GeneratedHost _host = new();
    private readonly List<StandInQemu> _vms = [];
    private readonly SandboxedProcess _daemon;
    private readonly double _startUp;

    private ScaleBenchmark(string executable, int vms)
    {
        string config = "virtual_machines:\n";
        for (int bus = 1; bus <= vms; bus++)
        {
            _host.AddBus(bus, 480, PerVm, $"/devices/pci0000:00/0000:{bus:x2}:00.0");
            foreach (string port in PortsOf(bus))
            {
                _host.Plug(port);
            }

            _vms.Add(new StandInQemu($"{_host.Root}/run/{bus}.qmp"));
            config +=
                $"  vm{bus}: {{socket: /run/{bus}.qmp, reserve: never, ports: [{string.Join(", ", Enumerable.Range(1, PerVm).Select(port => $"pci-0000:{bus:x2}:00.0-usbv2-0:{port}"))}], devices: [{RulesOf(bus)}]}}\n";
        }

        var clock = Stopwatch.StartNew();
        _daemon = new SandboxedProcess(
            _host,
            executable,
            "hotpluggerd",
            "--config",
            _host.Write("config.yaml", config)
        );
        Await(() => _vms.TrueForAll(vm => vm.Devices.Count == PerVm));
        _startUp = clock.Elapsed.TotalMilliseconds;
    }

    private string Status => File.ReadAllText($"/proc/{_daemon.Pid}/status");

    public static void Run(string executable)
    {
        // The stand-ins' own first run would count as the daemon's start-up.
        new ScaleBenchmark(executable, 1).Dispose();
        Console.WriteLine(
            "\nScale\n\n| | Start to all attached, ms | Private (resident) at rest, MB | CPU per event, ms | CPU per reload, ms | Peak in the flood, MB |\n| --- | --- | --- | --- | --- | --- |"
        );
        foreach (int vms in (int[])[10, 100])
        {
            using var run = new ScaleBenchmark(executable, vms);
            Console.WriteLine(
                $"| {vms} VMs, {vms * PerVm} devices and as many rules | {run._startUp:F0} | {run.MemoryAtRest()} | {run.CostOfAnEvent():F2} | {run.CostOfAReload():F0} | {run.PeakInAFlood():F1} |"
            );
        }
    }

    public void Dispose()
    {
        _daemon.Dispose();
        _vms.ForEach(vm => vm.Dispose());
        _host.Dispose();
    }

    private static IEnumerable<string> PortsOf(int bus) => Enumerable.Range(1, PerVm).Select(port => $"{bus}-{port}");

    /// <summary>Two of each kind. None of them matches.</summary>
    private static string RulesOf(int bus) =>
        string.Join(
            ", ",
            Enumerable
                .Range(1, PerVm / 5)
                .SelectMany(number =>
                    new[]
                    {
                        $"{{id: 'f{bus:x3}:{number:x4}'}}",
                        $"{{serial: 'S{bus}x{number}'}}",
                        $"{{product: '*Stick {bus}x{number}*'}}",
                        $"{{port: 'pci-0000:{bus:x2}:00.0-usbv2-0:{number}.1'}}",
                        $"{{port: '*:{bus:x2}:00.0-usbv2-0:{number}.*'}}",
                    }
                )
        );

    private string MemoryAtRest()
    {
        // The daemon returns its start-up's garbage after a second of quiet.
        Thread.Sleep(TimeSpan.FromSeconds(3));
        return $"{Footprint.Megabytes(Status, "RssAnon"):F1} ({Footprint.Megabytes(Status):F1})";
    }

    private double CostOfAnEvent()
    {
        var before = CpuTime();
        for (int count = 0; count < Replugs; count++)
        {
            int vm = count % _vms.Count;
            string port = $"{vm + 1}-{count / _vms.Count % PerVm + 1}";
            _host.Unplug(port);
            _daemon.SendAsKernel(_daemon.Uevent("remove", port));
            Await(() => _vms[vm].Devices.Count == PerVm - 1);
            _host.Plug(port);
            _daemon.SendAsKernel(_daemon.Uevent("add", port), _daemon.Uevent("bind", port));
            Await(() => _vms[vm].Devices.Count == PerVm);
        }
        return (CpuTime() - before).TotalMilliseconds / (2 * Replugs);
    }

    private double CostOfAReload()
    {
        const int Reloads = 5;
        var before = CpuTime();
        for (int count = 0; count < Reloads; count++)
        {
            _daemon.Signal("HUP");
            TimeSpan last;
            do
            {
                last = CpuTime();
                Thread.Sleep(300);
            } while (CpuTime() != last);
        }

        return (CpuTime() - before).TotalMilliseconds / Reloads;
    }

    private TimeSpan CpuTime()
    {
        using var process = Process.GetProcessById(_daemon.Pid);
        return process.TotalProcessorTime;
    }

    /// <summary>One event in twenty is USB. Among them are a real unplug and a real replug for each VM.</summary>
    private double PeakInAFlood()
    {
        var random = new Random(1);
        var before = _vms.Select(vm => vm.Devices.ToList()).ToList();
        var events = new List<string>();
        for (int bus = 1; bus <= _vms.Count; bus++)
        {
            _host.Unplug($"{bus}-1");
            _host.Unplug($"{bus}-2");
            _host.Plug($"{bus}-2");
            events.AddRange(_daemon.Uevent("remove", $"{bus}-1"), _daemon.Uevent("bind", $"{bus}-2"));
        }
        while (events.Count < Flood)
        {
            events.Add(
                random.Next(20) == 0
                    ? _daemon.Uevent(
                        random.Next(2) == 0 ? "add" : "bind",
                        $"{random.Next(_vms.Count) + 1}-{random.Next(3, PerVm + 1)}"
                    )
                    : SandboxedProcess.Uevent("change", $"/devices/virtual/block/loop{events.Count}", "SUBSYSTEM=block")
            );
        }
        _daemon.SendAsKernel(events.OrderBy(_ => random.Next()));
        Await(() =>
            _vms.Zip(before)
                .All(vm =>
                    vm.First.Devices.Count == PerVm - 1 && vm.First.Devices.Intersect(vm.Second).Count() == PerVm - 2
                )
        );
        return Footprint.Megabytes(Status, "VmHWM");
    }

    private void Await(Func<bool> isSo)
    {
        for (var clock = Stopwatch.StartNew(); !isSo(); Thread.Sleep(1))
        {
            if (clock.Elapsed.TotalSeconds > 60)
            {
                throw new LabException($"The VMs did not get the right devices.\n{_daemon.Output}");
            }
        }
    }
}
