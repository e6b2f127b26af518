namespace Hotplugger.LabHarness;

/// <summary>The installed service with nothing to do.</summary>
internal static class IdleBenchmark
{
    // The runtime's timer fires once for a time-out that was called off, up to 35 s later, and its spare threads end 20 s after that.
    private static readonly TimeSpan Settling = TimeSpan.FromSeconds(90),
        Watching = TimeSpan.FromSeconds(60);

    public static void Run(LabHost lab)
    {
        Console.WriteLine(
            $"\nIdle, over {Watching.TotalSeconds} s, in which the watchdog is due twice\n\n| | Private, MB | Resident, MB | Wake-ups |\n| --- | --- | --- | --- |"
        );
        var (plain, domain) = (new QemuVm(lab, "plain").Start(), new LibvirtDomain(lab, "domain").Define().Start());
        lab.StartDaemon(plain.With("ports: 1-1"));
        lab.Usb.Keyboard("1");
        plain.Has("1-1");
        Measure(lab, "One QEMU VM with a device");

        lab.Reload(plain.With("ports: 1-1"), domain.With("ports: 1-2"));
        lab.Usb.Mouse("2");
        domain.Has("1-2");
        lab.Run("hotplugger status");
        Measure(lab, "A libvirt VM too, after `status`");

        plain.Kill();
        domain.Virsh("destroy");
        Measure(lab, "Both VMs off");
    }

    private static void Measure(LabHost lab, string what)
    {
        int daemon = lab.DaemonPid;
        Thread.Sleep(Settling);
        string before = Threads();
        Thread.Sleep(Watching);
        string status = lab.Run($"cat /proc/{daemon}/status");
        double resident = Footprint.Megabytes(status);
        double own = Footprint.Megabytes(status, "RssAnon");
        Console.WriteLine($"| {what} | {own:F1} | {resident:F1} | {Footprint.WakeUps(before, Threads())} |");

        string Threads() => lab.Run($"cat /proc/{daemon}/task/*/status");
    }
}
