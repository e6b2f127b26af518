using System.Diagnostics;

namespace Hotplugger.LabHarness;

/// <summary>What the daemon spends on a device that the host is using, on a host with many open descriptors.</summary>
internal static class WaitingBenchmark
{
    private static readonly TimeSpan Settling = TimeSpan.FromSeconds(10);

    /// <summary>Two of the daemon's full tries, which are 20 s apart.</summary>
    private static readonly TimeSpan Watching = TimeSpan.FromSeconds(40);

    public static void Run(LabHost lab)
    {
        Console.WriteLine(
            "\nWaiting for a busy device\n\n| Descriptors | Mount, % of a CPU | Program, % of a CPU | Switch, s |"
        );
        Console.WriteLine("| --- | --- | --- | --- |");
        foreach (int descriptors in new[] { 5_000, 50_000 })
        {
            lab.Reset();
            Neighbour.OpenMany(lab, descriptors);
            var vm = Prepare(lab);
            double mount = MeasureWait(lab, vm, "2-1");
            double program = MeasureWait(lab, vm, "3-1");
            double seconds = MeasureSwitch(lab, vm);
            Console.WriteLine($"| {descriptors} | {mount:F2} | {program:F2} | {seconds:F1} |");
        }
    }

    private static QemuVm Prepare(LabHost lab)
    {
        lab.PrepareMadeUpDevices();
        lab.Usb.Stick("1");
        lab.Usb.Keyboard("2");
        lab.Usb.MadeUp(1, Shapes.SerialBridge);
        _ = new Neighbour(lab, "zigbee2mqtt", "/dev/ttyACM0");
        lab.Await("the disk is there", () => lab.Try("test -b /dev/sda; udevadm settle").Status == 0);
        lab.Finally("umount /mnt");
        lab.Run("mkfs.ext4 -q /dev/sda; mount /dev/sda /mnt");
        return new QemuVm(lab, "vm").Start();
    }

    private static double MeasureWait(LabHost lab, QemuVm vm, string device)
    {
        lab.Run("systemctl stop hotpluggerd");
        lab.StartDaemon(vm.With($"ports: {device}"));
        lab.AwaitState(device, "busy");
        Thread.Sleep(Settling);
        double before = CpuSeconds(lab);
        Thread.Sleep(Watching);
        return 100 * (CpuSeconds(lab) - before) / Watching.TotalSeconds;
    }

    private static double MeasureSwitch(LabHost lab, QemuVm vm)
    {
        lab.Run("systemctl stop hotpluggerd");
        lab.StartSwitch("ports: 1-2", vm);
        var clock = Stopwatch.StartNew();
        lab.Run("hotplugger switch");
        double seconds = clock.Elapsed.TotalSeconds;
        vm.Has("1-2");
        return seconds;
    }

    private static double CpuSeconds(LabHost lab) =>
        double.Parse(lab.Run("sed -n 's/^usage_usec //p' /sys/fs/cgroup/system.slice/hotpluggerd.service/cpu.stat"))
        / 1e6;
}
