namespace Hotplugger.LabHarness;

/// <summary>From the kernel's <c>add</c> event to QEMU's <c>usb_port_attach</c> trace.</summary>
/// <param name="kind">"qmp" or "libvirt".</param>
internal sealed class LatencyBenchmark(LabHost lab, string kind)
{
    // The contenders take turns, so that a slow minute of the machine is shared out.
    private const int Rounds = 3;
    private const int PlugsPerRound = 5;

    private readonly Random _random = new(1);

    public void Run()
    {
        lab.Run(
            "cp /share/floor /usr/local/bin; systemd-run -q -u stamps -p Nice=-20 -p StandardOutput=truncate:/run/added floor"
        );
        var contenders = kind == "libvirt" ? StartThroughLibvirt() : StartThroughQmp();
        for (int round = 1; round <= Rounds; round++)
        {
            Console.Error.WriteLine($"Plugging: round {round} of {Rounds}");
            contenders.ForEach(TakeTurn);
        }

        Console.WriteLine(
            $"\nPlug to guest through {kind}, {Rounds * PlugsPerRound} plugs each\n\n| | Median, ms | Worst, ms | Median to its floor |\n| --- | --- | --- | --- |"
        );
        foreach (var contender in contenders)
        {
            var times = contender.Times;
            double ratio = times.Median / (contender.Floor ?? contender).Times.Median;
            Console.WriteLine($"| {contender.Name} | {times.Median:F0} | {times.Worst:F0} | {ratio:F2} |");
        }
    }

    private List<Contender> StartThroughQmp()
    {
        var plain = new QemuVm(lab, "plain").Start();
        var polling = new QemuVm(lab, "polling") { User = "root" }.Start();
        var floor = Floor("Floor", plain, $"qmp {plain.Socket}");
        return
        [
            floor,
            new(
                "QEMU's own polling",
                polling,
                floor,
                () => polling.Monitor("device_add usb-host,id=poll,hostbus=1,hostport=1"),
                () => polling.Monitor("device_del poll")
            )
            {
                SpreadMilliseconds = 2000,
            },
            Daemon("hotpluggerd", plain, floor, "ports: 1-1"),
            Daemon("hotpluggerd with `reserve: never`", plain, floor, "ports: 1-1, reserve: never"),
        ];
    }

    private List<Contender> StartThroughLibvirt()
    {
        var confined = new LibvirtDomain(lab, "confined") { More = LibvirtDomain.Traced }
            .Define()
            .Start();
        var unconfined = new LibvirtDomain(lab, "unconfined") { IsConfined = false, More = LibvirtDomain.Traced }
            .Define()
            .Start();
        var confinedFloor = Floor("libvirt's floor", confined, $"libvirt {confined.Name}");
        var unconfinedFloor = Floor("libvirt's floor, AppArmor off", unconfined, $"libvirt {unconfined.Name}");
        return
        [
            confinedFloor,
            Daemon("hotpluggerd through libvirt", confined, confinedFloor, "ports: 1-1"),
            Daemon(
                "The same, with a fixed profile",
                LibvirtDomain.StartWithFixedProfile(lab, "fixed"),
                confinedFloor,
                "ports: 1-1"
            ),
            unconfinedFloor,
            Daemon("hotpluggerd through libvirt, AppArmor off", unconfined, unconfinedFloor, "ports: 1-1"),
        ];
    }

    /// <summary>It has the daemon's priority.</summary>
    private Contender Floor(string name, NestedVm vm, string arguments) =>
        new(
            name,
            vm,
            null,
            () => lab.Run($"systemd-run -q --collect -u floor -p Nice=-10 floor {arguments}"),
            () => lab.Run("systemctl stop floor")
        );

    private Contender Daemon(string name, NestedVm vm, Contender floor, string settings) =>
        new(
            name,
            vm,
            floor,
            () => lab.StartDaemon(vm.With(settings)),
            () => lab.Run("systemctl stop hotpluggerd; rm -r /run/hotplugger")
        );

    private void TakeTurn(Contender contender)
    {
        contender.Start();

        // The lab's emulator translates code as it first runs, which no real host does.
        Plug(contender);
        for (int plug = 0; plug < PlugsPerRound; plug++)
        {
            contender.Times.Add(Plug(contender));
        }

        contender.Stop();
    }

    private double Plug(Contender contender)
    {
        var vm = contender.Vm;
        double? before = vm.LastAttachTime();

        // Long enough for the last unplug's work to end.
        Thread.Sleep(1000 + _random.Next(contender.SpreadMilliseconds));
        // Each is another keyboard. One that kept leaving just after its driver would have its port reserved.
        lab.Usb.Keyboard("1", serial: $"{_random.Next()}");

        // Asking earlier would take CPU from what is being measured.
        Thread.Sleep(1000);
        lab.Await("the attach", () => vm.LastAttachTime() != before);
        double seconds = vm.LastAttachTime().GetValueOrDefault() - double.Parse(lab.Run("tail -n 1 /run/added"));
        lab.Usb.Unplug("1");
        lab.Await("the detach", "", vm.Open);
        lab.Run("while pgrep -x 'virt-aa-helper|apparmor_parser'; do sleep 0.2; done");
        return 1000 * seconds;
    }

    /// <param name="Floor">What it is compared with. Null for a floor.</param>
    private sealed record Contender(string Name, NestedVm Vm, Contender? Floor, Action Start, Action Stop)
    {
        public Samples Times { get; } = new();

        /// <summary>So that plugs come at any phase of its polling.</summary>
        public int SpreadMilliseconds { get; init; }
    }
}
