namespace Hotplugger.Lab;

/// <summary>From the kernel's <c>add</c> event to QEMU's <c>usb_port_attach</c> trace.</summary>
internal static class LatencyBenchmark
{
    // The contenders take turns, so that a slow minute of the machine is shared out.
    private const int Rounds = 4, PlugsPerRound = 5;

    public static void Run(LabHost lab)
    {
        lab.Run("cp /share/floor /usr/local/bin; systemd-run -q -u stamps -p Nice=-20 -p StandardOutput=truncate:/run/added floor");
        var (plain, polling) = (new QemuVm(lab, "plain").Start(), new QemuVm(lab, "polling") { User = "root" }.Start());
        const string Traced = "<qemu:commandline><qemu:arg value='-trace'/><qemu:arg value='usb_port_attach'/></qemu:commandline>";
        var domain = new LibvirtDomain(lab, "domain") { More = Traced }.Define().Start();
        var unconfined = new LibvirtDomain(lab, "unconfined") { More = Traced + "<seclabel type='none' model='apparmor'/>" }.Define().Start();

        const string StopDaemon = "systemctl stop hotpluggerd";
        Contender[] contenders =
        [
            new("floor", plain, plain.Trace, () => lab.Run($"systemd-run -q --collect -u floor floor {plain.Socket}"), () => lab.Run("systemctl stop floor")),
            new("QEMU's polling", polling, polling.Trace, () => polling.Monitor("device_add usb-host,id=poll,hostbus=1,hostport=1"), () => polling.Monitor("device_del poll")),
            new("hotpluggerd", plain, plain.Trace, () => lab.StartDaemon(plain.With("ports: 1-1")), () => lab.Run(StopDaemon)),
            new("hotpluggerd, reserve", plain, plain.Trace, () => lab.StartDaemon(plain.With("ports: 1-1, reserve: running")), () => lab.Run(StopDaemon)),
            new("hotpluggerd, libvirt", domain, domain.Log, () => lab.StartDaemon(domain.With("ports: 1-1")), () => lab.Run(StopDaemon)),
            new("hotpluggerd, libvirt without AppArmor", unconfined, unconfined.Log, () => lab.StartDaemon(unconfined.With("ports: 1-1")), () => lab.Run(StopDaemon)),
        ];
        var random = new Random(1);
        for (int round = 1; round <= Rounds; round++)
        {
            Console.Error.WriteLine($"Plugging: round {round} of {Rounds}");
            foreach (var contender in contenders)
            {
                contender.Start();
                // The lab's emulator translates code as it first runs, which no real host does.
                Plug(lab, contender, random);
                contender.Times.AddRange(Enumerable.Range(0, PlugsPerRound).Select(_ => Plug(lab, contender, random)));
                contender.Stop();
            }
        }

        Console.WriteLine($"\nPlug to guest, {Rounds * PlugsPerRound} plugs each\n\n| | Median, ms | Worst, ms | Median to floor |\n| --- | --- | --- | --- |");
        foreach (var contender in contenders)
            Console.WriteLine($"| {contender.Name} | {contender.Median:F0} | {contender.Times.Max():F0} | {contender.Median / contenders[0].Median:F2} |");
    }

    private static double Plug(LabHost lab, Contender contender, Random random)
    {
        string before = LastAttach();
        // Long enough not to count as flapping, and at any phase of QEMU's 2 s polling.
        Thread.Sleep(random.Next(1500, 3500));
        lab.Usb.Keyboard("1");
        // Asking earlier would take CPU from what is being measured.
        Thread.Sleep(1500);
        lab.Await("the attach", () => LastAttach() != before);
        double milliseconds = 1000 * (double.Parse(LastAttach().Split('@', ':')[1]) - double.Parse(lab.Run("tail -n 1 /run/added")));
        lab.Usb.Unplug("1");
        lab.Await("the detach", "", contender.Vm.Open);
        return milliseconds;

        string LastAttach() => lab.Try($"grep :usb_port_attach {contender.Trace} | tail -n 1").Output;
    }

    private sealed record Contender(string Name, NestedVm Vm, string Trace, Action Start, Action Stop)
    {
        public List<double> Times { get; } = [];

        public double Median => Times.Order().Skip((Times.Count - 1) / 2).Take(2 - Times.Count % 2).Average();
    }
}
