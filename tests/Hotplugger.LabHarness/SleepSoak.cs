namespace Hotplugger.LabHarness;

/// <summary>
/// Sleeps in a row through systemd, with a keyboard, a mouse and a mounted disk in a Linux guest. It goes on after
/// whatever can be mended, so that an earlier release gives figures too.
/// </summary>
internal sealed class SleepSoak(LabHost lab, string kind, int sleeps)
{
    private int _done;
    private int _keys;
    private int _lostMounts;
    private int _hostDrivers;
    private int _oopses;

    public void Run()
    {
        // With AppArmor, each attach and detach takes the emulated CPU three seconds.
        var guest =
            kind == "libvirt"
                ? LinuxGuest.StartInLibvirt(lab, "linux", isConfined: false)
                : LinuxGuest.StartInQemu(lab, "linux");
        var disk = new MountedDisk(guest);
        lab.Usb.Keyboard("1");
        lab.Usb.Mouse("2");
        lab.Usb.Stick("3");
        MountedDisk.Format(lab);
        lab.StartDaemon(guest.Vm.With("ports: [1-1, 1-2, 1-3]"));
        disk.Mount();
        guest.AwaitKey();

        try
        {
            while (_done < sleeps && _oopses == 0)
            {
                if (_done == sleeps / 2)
                {
                    lab.Reload(guest.Vm.With("ports: [1-1, 1-2, 1-3], reserve: running"));
                }
                SleepOnce(guest, disk);
                Console.Error.WriteLine(
                    $"Sleep {_done} of {sleeps}: {_keys} keys, {_lostMounts} lost mounts, {_hostDrivers} host drivers"
                );
            }
        }
        finally
        {
            Console.WriteLine(
                "| VM | Sleeps | Oopses | A key after | Mount lost after | Host drivers that bound |\n| --- | --- | --- | --- | --- | --- |"
            );
            Console.WriteLine($"| {kind} | {_done} | {_oopses} | {_keys} | {_lostMounts} | {_hostDrivers} |");
        }
        if (_oopses + _lostMounts + _hostDrivers > 0)
        {
            throw new LabException($"Not every sleep was harmless.\n{lab.Diagnosis()}");
        }
    }

    private void SleepOnce(LinuxGuest guest, MountedDisk disk)
    {
        lab.Run("dmesg -C");
        lab.Sleep();
        _done++;
        try
        {
            guest.AwaitKey();
            _keys++;
            if (!disk.Works())
            {
                _lostMounts++;
                disk.Mount();
            }
        }
        finally
        {
            string log = lab.Run("dmesg");
            _hostDrivers += LabHost.CountBindings(log);
            _oopses += log.Contains("Call Trace") ? 1 : 0;
        }
    }
}
