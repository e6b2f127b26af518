namespace Hotplugger.LabHarness;

/// <summary>Presents one device of a bug report to the lab's Linux guest, and shows what became of it.</summary>
internal static class DeviceReplay
{
    public static Shape Load(string path, string kernelName)
    {
        if (!File.Exists(path) || new FileInfo(path).Length is 0 or > ReportedShape.MaxReportLength)
        {
            throw new LabException($"{path} is missing, empty or larger than any report.");
        }

        return ReportedShape.Read(File.ReadAllText(path), kernelName);
    }

    public static void Run(LabHost lab, Shape shape)
    {
        lab.PrepareMadeUpDevices();
        var guest = LinuxGuest.StartInQemu(lab, "guest");
        lab.StartDaemon(guest.Vm.With($"ports: [{MadeUpDevice.AllPorts}], reserve: always"));
        var device = lab.Usb.MadeUp(1, shape);
        lab.Await("the daemon has dealt with the device", () =>
            lab.StatusOf(device.Name).State is not (null or "attaching")
        );
        Console.WriteLine(lab.Run("hotplugger status"));
        if (lab.StatusOf(device.Name).State != "attached")
        {
            throw new LabException($"The device did not reach the guest.\n{lab.Diagnosis()}");
        }

        guest.Run("until [ -e /sys/bus/usb/devices/[12]-[1-9]:*.0 ]; do sleep 1; done; sleep 3");
        Console.WriteLine($"\nThe guest's kernel says:\n{guest.Run("dmesg | tail -n 12")}");
    }
}
