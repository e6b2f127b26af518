namespace Hotplugger.LabHarness;

/// <summary>What the hotkey costs while a disk on the keyboard's bus is read without a pause, and whether it still works.</summary>
internal sealed class BusyBusBenchmark(LabHost lab)
{
    private const int Bus = 3;
    private const int Seconds = 15;
    private const int Chords = 100;
    private const string ReadDisk = "while dd if=/dev/sda of=/dev/null bs=1M iflag=direct status=none; do :; done";

    public void Run()
    {
        var vm = new QemuVm(lab, "next").Start();
        lab.Usb.StickOnEhci();
        lab.Await("the disk is there", () => lab.Try("test -b /dev/sda").Status == 0);
        lab.Usb.KeyboardOnEhci();
        lab.Usb.AwaitDrivers("3-2", "usbhid");
        lab.Run($"systemd-run -q -u busy sh -c '{ReadDisk}'; sleep 5");

        Console.WriteLine($"\nA busy disk on the hotkey's bus, {Seconds} s each\n");
        Console.WriteLine("| | Disk, MB/s | Transfers a second | Reader, % of a CPU |\n| --- | --- | --- | --- |");
        Measure("No hotkey", reader: null);

        lab.StartSwitch("ports: 3-2, hotkey: ctrl-ctrl", vm);
        int reader = lab.AwaitHotkeyReader(Bus);
        Measure("The hotkey", reader);
        int seen = CountChords(vm);

        lab.Run("systemctl stop busy");
        Measure("The hotkey, with the disk idle", reader);
        Console.WriteLine($"\nWith the disk busy, {seen} of {Chords} chords were seen.");
    }

    /// <summary>The only VM is off, so each chord that is seen leaves a line in the journal, and the keyboard where it is.</summary>
    private int CountChords(NestedVm vm)
    {
        vm.Kill();
        lab.AwaitJournal($"{vm.Name} is not running");
        for (int chord = 0; chord < Chords; chord++)
        {
            lab.Usb.Press("ctrl", "ctrl_r");
            Thread.Sleep(500);
        }

        Thread.Sleep(3000);
        return lab.Journal().Split("Cannot switch").Length - 1;
    }

    private void Measure(string name, int? reader)
    {
        var before = ReadCounts(reader);
        Thread.Sleep(TimeSpan.FromSeconds(Seconds));
        var after = ReadCounts(reader);
        double seconds = after.Seconds - before.Seconds;
        double megabytes = (after.Sectors - before.Sectors) * 512 / 1e6;
        double transfers = after.Transfers - before.Transfers;
        double percent = (after.CpuNanoseconds - before.CpuNanoseconds) / 1e7;
        Console.WriteLine($"| {name} | {megabytes / seconds:F0} | {transfers / seconds:F0} | {percent / seconds:F1} |");
    }

    private Counts ReadCounts(int? reader)
    {
        string cpu = reader is null ? "cpu=0" : $"read -r cpu _ </proc/{reader}/schedstat";
        string script =
            $"read -r _ _ sectors _ </sys/block/sda/stat; {cpu}; echo $EPOCHREALTIME $sectors $(<{Sockets.Devices}/3-1/urbnum) $cpu";
        double[] fields = [.. lab.Run(script).Split(' ').Select(double.Parse)];
        return new Counts(fields[0], fields[1], fields[2], fields[3]);
    }

    private sealed record Counts(double Seconds, double Sectors, double Transfers, double CpuNanoseconds);
}
