using System.Text.RegularExpressions;

namespace Hotplugger.Lab;

/// <summary>A VM that runs Linux and so uses its devices. It takes commands on its serial port; see tests/lab/guest-init.</summary>
internal sealed class LinuxGuest
{
    private const string Serial = "/var/tmp/guest-serial";
    private const string Kernel = "/srv/guest-kernel";
    private const string Initrd = "/srv/guest-initrd";
    private const string KernelOptions = "console=ttyS0 loglevel=0 mitigations=off cryptomgr.notests no_timer_check";
    private const int MemoryMiB = 256;
    private const int BootSeconds = 600;
    private const int CommandSeconds = 90;

    private readonly LabHost _lab;
    private int _lastCommand;

    private LinuxGuest(LabHost lab, Func<NestedVm> start)
    {
        _lab = lab;
        lab.Run($"rm -f {Serial}.*; mkfifo -m 666 {Serial}.in; install -m 666 /dev/null {Serial}.out");
        Vm = start();
    }

    public NestedVm Vm { get; }

    public static LinuxGuest StartInQemu(LabHost lab, string name)
    {
        var vm = new QemuVm(lab, name)
        {
            Boot = $"-m {MemoryMiB} -kernel {Kernel} -initrd {Initrd} -append \"{KernelOptions}\" -serial pipe:{Serial}",
        };
        return new LinuxGuest(lab, () => vm.Start());
    }

    public static LinuxGuest StartInLibvirt(LabHost lab, string name, string moreDevices = "")
    {
        var domain = new LibvirtDomain(lab, name)
        {
            MemoryMiB = MemoryMiB,
            Boot = $"<kernel>{Kernel}</kernel><initrd>{Initrd}</initrd><cmdline>{KernelOptions}</cmdline>",
            Devices = $"<controller type='usb' model='qemu-xhci'/><serial type='pipe'><source path='{Serial}'/></serial>{moreDevices}",
            More = "<features><acpi/></features>",
        };
        return new LinuxGuest(lab, () => domain.Define().Start());
    }

    public void AwaitBoot()
    {
        // Each look takes CPU from the guest.
        _lab.Await("the guest has booted", () => _lab.Try($"sleep 3; grep -q '<ready>' {Serial}.out").Status == 0, BootSeconds);
    }

    /// <summary>Runs a line of shell in the guest, and returns its output.</summary>
    public string Run(string command) => Run(command, meanwhile: () => { });

    /// <summary>Presses a key on the host's socket until it comes out of the guest's input device.</summary>
    public void AwaitKey()
    {
        const int CodeOfA = 30;
        Run($"await_key {CodeOfA}", meanwhile: () => _lab.Usb.Press("a"));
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

    private string Run(string command, Action meanwhile)
    {
        int id = ++_lastCommand;
        var pattern = new Regex($@"<{id} (?<status>\d+) (?<output>.*?)>\r?\n", RegexOptions.Singleline);
        var answer = Match.Empty;
        _lab.Run($"echo {id} {LabHost.Quote(command)} >{Serial}.in");
        _lab.Await($"the guest has finished: {command}", HasAnswered, CommandSeconds);

        string output = answer.Groups["output"].Value.Replace("\r", "");
        if (answer.Groups["status"].Value != "0")
        {
            throw new LabException($"The guest failed: {command}\n{output}");
        }

        return output;

        bool HasAnswered()
        {
            meanwhile();
            Thread.Sleep(300);
            answer = pattern.Match(_lab.Run($"echo \"$(<{Serial}.out)\"; echo end"));
            return answer.Success;
        }
    }
}
