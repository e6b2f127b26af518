namespace Hotplugger.Lab;

/// <summary>A VM that runs Linux and so uses its devices. It takes commands on its serial port; see tests/lab/guest-init.</summary>
internal sealed class LinuxGuest
{
    private const string Serial = "/srv/guest-serial";
    private const string Kernel = "/srv/guest-kernel";
    private const string Initrd = "/srv/guest-initrd";
    private const string KernelOptions = "console=ttyS0 loglevel=0 mitigations=off cryptomgr.notests no_timer_check";
    private const int MemoryMiB = 256;
    private const int BootSeconds = 600;

    /// <summary>Debian 13's guest can take over a minute for its first key.</summary>
    private const int CommandSeconds = 200;

    private readonly LabHost _lab;
    private int _lastCommand;

    private LinuxGuest(LabHost lab, Func<NestedVm> start)
    {
        _lab = lab;
        lab.Run($"rm -f {Serial}.*; mkfifo -m 666 {Serial}.in; install -m 666 /dev/null {Serial}.out");
        Vm = start();
    }

    public NestedVm Vm { get; }

    public static LinuxGuest StartInQemu(LabHost lab, string name, string user = "alice")
    {
        var vm = new QemuVm(lab, name)
        {
            User = user,
            Boot =
                $"-m {MemoryMiB} -kernel {Kernel} -initrd {Initrd} -append \"{KernelOptions}\" -serial pipe:{Serial}",
        };
        return new LinuxGuest(lab, () => vm.Start());
    }

    public static LinuxGuest StartInLibvirt(LabHost lab, string name, string moreDevices = "")
    {
        var domain = new LibvirtDomain(lab, name)
        {
            MemoryMiB = MemoryMiB,
            Boot = $"<kernel>{Kernel}</kernel><initrd>{Initrd}</initrd><cmdline>{KernelOptions}</cmdline>",
            Devices =
                $"<controller type='usb' model='qemu-xhci'/><serial type='pipe'><source path='{Serial}'/></serial>{moreDevices}",
            More = "<features><acpi/></features>",
        };
        return new LinuxGuest(lab, () => domain.Define().Start());
    }

    public void AwaitBoot()
    {
        // Each look takes CPU from the guest.
        _lab.Await(
            "the guest has booted",
            () => _lab.Try($"sleep 3; grep -q '<ready>' {Serial}.out").Status == 0,
            BootSeconds
        );
    }

    /// <summary>Runs a line of shell in the guest, and returns its output.</summary>
    public string Run(string command)
    {
        _lastCommand++;
        var (status, serial) = _lab.Try(
            $$"""
            echo {{_lastCommand}} {{LabHost.Quote(command)}} >{{Serial}}.in
            pattern=$'<{{_lastCommand}} ([0-9]+) (.*)>\r'
            # bash alone, as each program that is started takes CPU from the guest.
            exec 4<> <(:)
            until IFS= read -rd '' text <{{Serial}}.out || [[ $text =~ $pattern ]]; do
                ((SECONDS - ${started:=$SECONDS} < {{CommandSeconds}}))
                read -rt 0.05 -u 4 || true
            done
            printf %s "${BASH_REMATCH[2]}"
            exit "${BASH_REMATCH[1]}"
            """
        );
        string output = serial.Replace("\r", "");
        return status == 0
            ? output
            : throw new LabException($"The guest failed, or did not finish: {command}\n{output}\n{_lab.Diagnosis()}");
    }

    /// <summary>
    /// Lets the host sleep, and holds QEMU and the daemon until its drivers have bound again. QEMU would reset a
    /// device in use at once, and the emulated kernel binds so slowly that this makes it oops in one sleep of about ten.
    /// </summary>
    /// <returns>The lab's time when the two go on, in seconds.</returns>
    public double SleepHost()
    {
        int daemon = _lab.DaemonPid;
        string held = daemon == 0 ? $"{Vm.Pid}" : $"{Vm.Pid} {daemon}";
        _lab.Run($"kill -STOP {held}");
        _lab.Sleep();
        return double.Parse(_lab.Run($"sleep 1; echo $EPOCHREALTIME; kill -CONT {held}"));
    }

    /// <summary>Presses a key on the host's socket until it comes out of the guest's input device.</summary>
    public void AwaitKey()
    {
        const int CodeOfA = 30;
        var arrival = Task.Run(() => Run($"await_key {CodeOfA}"));
        while (Task.WaitAny([arrival], TimeSpan.FromMilliseconds(150)) < 0)
        {
            _lab.Usb.Press("a");
        }

        arrival.GetAwaiter().GetResult();
    }

    /// <summary>Writes to the stick that starts with the label, and reads the bytes back from the device.</summary>
    public void AwaitStick(string label)
    {
        string bytes = Guid.NewGuid().ToString("N");
        string write = $"printf {bytes} | dd of=$disk bs=512 seek=9 conv=sync,fsync status=none";
        string read = $"dd if=$disk bs=512 skip=9 count=1 iflag=direct status=none | head -c {bytes.Length}";
        string found = Run($"disk=$(await_stick {label}) && {write} && {read}");
        if (found != bytes)
        {
            throw new LabException($"The guest wrote '{bytes}' to its stick, and read '{found}'.");
        }
    }

    /// <summary>Waits until the guest has set a configuration on the device with this vendor id.</summary>
    public void AwaitConfigured(string vendor)
    {
        string folder = $"$(dirname $(grep -l {vendor} /sys/bus/usb/devices/*/idVendor) 2>/dev/null)";
        Run($"until grep -qs . {folder}/bConfigurationValue; do sleep 1; done");
    }
}
