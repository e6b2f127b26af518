namespace Hotplugger.LabHarness;

/// <summary>A VM that runs Linux and so uses its devices. It takes commands on its serial port; see tests/lab-image/guest-init.</summary>
internal sealed class LinuxGuest
{
    /// <summary>For a QEMU that is to load a state of this guest.</summary>
    public const string Boot = $"-m 256 -kernel {Kernel} -initrd {Initrd} -serial pipe:{QemuSerial}";

    /// <summary>Debian 13's guest can take over three minutes to set up its devices and mount a disk.</summary>
    public const int CommandSeconds = 500;

    // One guest of each kind can run at a time.
    private const string QemuSerial = "/srv/guest-serial";
    private const string DomainSerial = "/srv/domain-serial";
    private const string Kernel = "/srv/guest-kernel";
    private const string Initrd = "/srv/guest-initrd";

    /// <summary>Made by tests/lab-image/save-guest. It loads only with the hardware that it was saved with.</summary>
    private const string State = "/srv/guest-state";
    private const string KernelOptions = "console=ttyS0 loglevel=0 mitigations=off cryptomgr.notests no_timer_check";
    private const int MemoryMiB = 256;
    private const int BootSeconds = 600;

    private readonly LabHost _lab;
    private int _lastCommand;

    private LinuxGuest(LabHost lab, string serial, Func<NestedVm> start)
    {
        Serial = serial;
        _lab = lab;
        lab.Run($"rm -f {Serial}.*; mkfifo -m 666 {Serial}.in; install -m 666 /dev/null {Serial}.out");
        Vm = start();
    }

    public NestedVm Vm { get; }

    /// <summary>The files of its serial port are this with ".in" and ".out".</summary>
    public string Serial { get; }

    public static LinuxGuest StartInQemu(LabHost lab, string name, string user = "alice")
    {
        var vm = new QemuVm(lab, name)
        {
            User = user,
            Hardware = "-device qemu-xhci,id=xhci,addr=2",
            Boot = $"{Boot} -incoming 'exec:cat {State}'",
        };
        var guest = new LinuxGuest(lab, QemuSerial, () => vm.Start());
        vm.AwaitRunning();
        return guest;
    }

    /// <param name="hardware">It must have the xHCI that the guest was saved with, and little else.</param>
    public static LinuxGuest StartInProxmox(LabHost lab, ProxmoxVm vm, string hardware)
    {
        vm.Boot = Boot;
        var guest = new LinuxGuest(lab, QemuSerial, () => vm.Start($"{hardware} -incoming 'exec:cat {State}'"));
        vm.AwaitRunning();
        return guest;
    }

    /// <param name="more">Children of the domain element.</param>
    public static LinuxGuest StartInLibvirt(LabHost lab, string name, string more = "", bool isConfined = true) =>
        new(lab, DomainSerial, () => Define(lab, name, "", more, isConfined).StartFrom(State));

    public static LinuxGuest StartInLibvirtWithSnapshots(LabHost lab, string name) =>
        new(lab, DomainSerial, () =>
            Define(lab, name, LibvirtDomain.SnapshotDisk(lab), "", isConfined: true).StartFrom(State)
        );

    /// <summary>For hardware that the saved state lacks. It takes minutes.</summary>
    public static LinuxGuest BootInLibvirt(LabHost lab, string name, string moreDevices)
    {
        var guest = new LinuxGuest(lab, DomainSerial, () =>
            Define(lab, name, moreDevices, "", isConfined: true).Start()
        );
        guest.AwaitBoot();
        return guest;
    }

    /// <summary>
    /// Boots the packed kernel, which takes minutes. The other guests start unpacked, by PVH, and such a kernel
    /// faults and reboots when it is woken from a sleep.
    /// </summary>
    public static LinuxGuest BootToSleep(LabHost lab, string name)
    {
        var vm = new QemuVm(lab, name)
        {
            Boot =
                $"-m {MemoryMiB} -kernel /boot/vmlinuz-* -initrd {Initrd} -append '{KernelOptions}' -serial pipe:{QemuSerial}",
        };
        var guest = new LinuxGuest(lab, QemuSerial, () => vm.Start());
        guest.AwaitBoot();
        return guest;
    }

    /// <summary>Runs a line of shell in the guest, and returns its output.</summary>
    public string Run(string command)
    {
        _lastCommand++;
        var (status, serial) = _lab.Try(
            $$"""
            # A new QEMU writes from the file's start, over old answers. One that goes on leaves zeros before its next.
            : >{{Serial}}.out
            echo {{_lastCommand}} {{LabHost.Quote(command)}} >{{Serial}}.in
            pattern=$'<{{_lastCommand}} ([0-9]+) (.*)>\r'
            # bash alone, as each program that is started takes CPU from the guest.
            exec 4<> <(:)
            until mapfile -d '' parts <{{Serial}}.out && [[ ${parts[*]: -1} =~ $pattern ]]; do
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

    /// <summary>For a guest from <see cref="BootToSleep"/>.</summary>
    public void GoToSleep()
    {
        const string Sleep = "echo deep >/sys/power/mem_sleep; echo mem >/sys/power/state";
        Run($"(sleep 2; {Sleep} && echo '<awake>') >/dev/ttyS0 2>&1 & true");
        _lab.Await("the guest is asleep", Vm.IsAsleep, seconds: 200);
    }

    /// <summary>A command that is sent before this returns is lost, as the wake resets the serial port.</summary>
    public void AwaitWake() => AwaitLine("the guest has woken", "<awake>");

    /// <summary>Presses a key on the host's socket until it comes out of the guest's input device.</summary>
    /// <param name="keyboard">Null for the one that was plugged into a socket last.</param>
    public void AwaitKey(MadeUpDevice? keyboard = null)
    {
        Action press = keyboard is null ? () => _lab.Usb.Press("a") : keyboard.PressKey;
        const int CodeOfA = 30;
        var arrival = Task.Run(() => Run($"await_key {CodeOfA}"));
        while (Task.WaitAny([arrival], TimeSpan.FromMilliseconds(150)) < 0)
        {
            press();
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

    /// <summary>Waits until the guest has set a configuration on the device of this name.</summary>
    /// <param name="configuration">Is chosen first, if it is given.</param>
    public void AwaitConfigured(string product, int? configuration = null)
    {
        // With the shell's own commands, as each program takes the guest long to start.
        string find =
            $"for d in /sys/bus/usb/devices/*-*; do read n <$d/product && [ \"$n\" = '{product}' ] && return; done";
        string choose = configuration is null ? ":" : $"echo {configuration} >$d/bConfigurationValue";
        Run($"f() {{ {find}; false; }}; until f && {choose} && read n <$d/bConfigurationValue; do sleep 1; done");
    }

    private static LibvirtDomain Define(LabHost lab, string name, string moreDevices, string more, bool isConfined)
    {
        var domain = new LibvirtDomain(lab, name)
        {
            MemoryMiB = MemoryMiB,
            IsConfined = isConfined,
            Boot = $"<kernel>{Kernel}</kernel><initrd>{Initrd}</initrd><cmdline>{KernelOptions}</cmdline>",
            Devices =
                $"<controller type='usb' model='qemu-xhci'/><serial type='pipe'><source path='{DomainSerial}'/></serial>{moreDevices}",
            More = $"<features><acpi/></features>{LibvirtDomain.Traced}{more}",
        };
        return domain.Define();
    }

    private void AwaitBoot() => AwaitLine("the guest has booted", "<ready>");

    /// <summary>It looks seldom, as each look takes CPU from the guest.</summary>
    private void AwaitLine(string what, string line) =>
        _lab.Await(what, () => _lab.Try($"sleep 3; grep -q '{line}' {Serial}.out").Status == 0, BootSeconds);
}
