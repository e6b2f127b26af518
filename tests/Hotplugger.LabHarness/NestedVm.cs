using System.Text.RegularExpressions;

namespace Hotplugger.LabHarness;

/// <summary>A line of QEMU's <c>info usb</c>.</summary>
internal sealed record GuestUsb(int Bus, string Port, string Speed, string Product, string Id);

/// <summary>A VM inside the lab, judged by the descriptors that its QEMU has open and by its monitor.</summary>
internal abstract partial class NestedVm(LabHost lab, string name)
{
    /// <summary>Makes firmware that only halts, so that a VM starts at once and burns no CPU.</summary>
    protected const string MakeFirmware =
        @"[ -e /srv/halt.bin ] || head -c 65536 /dev/zero | tr '\0' '\364' >/srv/halt.bin";

    private const string AttachLine = "usb_port_attach bus";

    public string Name => name;

    public int Pid { get; protected set; }

    /// <summary>The file with QEMU's trace and its stderr.</summary>
    public abstract string Trace { get; }

    /// <summary>How often QEMU has plugged a device into the guest.</summary>
    public int Attaches => int.Parse(lab.Try($"grep -c '{AttachLine}' {Trace}").Output);

    protected LabHost Lab => lab;

    /// <summary>The YAML that says how to reach it.</summary>
    public abstract string Address { get; }

    /// <summary>Its line in the config.</summary>
    public string With(string settings) => $"{name}: {{{Address}, {settings}}}";

    /// <summary>Runs a command in QEMU's human monitor.</summary>
    public abstract string Monitor(string command);

    public List<GuestUsb> Usb() =>
        [
            .. UsbLine()
                .Matches(Monitor("info usb"))
                .Select(line => line.Groups)
                .Select(field => new GuestUsb(
                    int.Parse(field[1].Value),
                    field[2].Value,
                    field[3].Value,
                    field[4].Value,
                    field[5].Value
                )),
        ];

    /// <summary>The kernel names of the devices that QEMU has open, once per descriptor; "gone" for an unplugged one.</summary>
    public string Open() =>
        string.Join(
            ' ',
            Lab.Run(
                    $$"""
                    for node in $(find /proc/{{Pid}}/fd -lname '/dev/bus/usb/*' -printf '%p ' 2>/dev/null); do
                        name=gone
                        for device in {{Sockets.Devices}}/*-*/dev; do
                            read -r number <$device 2>/dev/null || continue
                            printf -v path /dev/bus/usb/%03d/%03d $((${number#*:} / 128 + 1)) $((${number#*:} % 128 + 1))
                            if [ $node -ef $path ] || [ $node -ef /proc/{{Pid}}/root$path ]; then device=${device%/dev}; name=${device##*/}; fi
                        done
                        echo $name
                    done
                    """
                )
                .Split('\n')
                .Order(StringComparer.Ordinal)
        );

    /// <summary>The kernel names of the devices whose first interface is claimed, and by this QEMU.</summary>
    public string Claimed()
    {
        // Claiming through a copy of QEMU's descriptor succeeds only if the claim is QEMU's own.
        // The calls are pidfd_open, pidfd_getfd and USBDEVFS_CLAIMINTERFACE.
        const string Script = """
            $pid = 0 + shift;
            for $link (glob "/proc/$pid/fd/*") {
                next unless readlink($link) =~ m{/bus/usb/};
                $folder = "/sys/dev/char/189:" . do { $id = (stat $link)[6]; ($id & 0xff) | ($id >> 12 & 0xfff00) };
                ($name) = readlink($folder) =~ m{([^/]+)$} or next;
                next unless readlink("$folder/$name:1.0/driver") =~ /usbfs$/;
                open F, "+<&=", syscall 438, syscall(434, $pid, 0), 0 + ($link =~ m{(\d+)$})[0], 0 or die $!;
                print "$name\n" if ioctl F, 0x8004550f, my $interface = pack "I", 0;
                close F;
            }
            """;
        string names = Lab.Run($"perl -e {LabHost.Quote(Script)} {Pid}");
        return string.Join(' ', names.Split('\n').Order(StringComparer.Ordinal));
    }

    /// <summary>Waits until QEMU has exactly these devices open, and as many of ours in its guest.</summary>
    public void Has(params string[] devices)
    {
        Lab.Await($"the devices open in {name}", string.Join(' ', devices.Order(StringComparer.Ordinal)), Open);
        Lab.Await($"our devices in the guest of {name}", devices.Length, () =>
            Usb().Count(device => device.Id.Contains("hp-"))
        );
    }

    /// <summary>The lab's time, in seconds, at which QEMU last plugged a device into the guest.</summary>
    public double? LastAttachTime()
    {
        // A line starts with "PID@SECONDS:", or in later versions of QEMU with the date.
        string line = Lab.Try($"grep '{AttachLine}' {Trace} | tail -n 1").Output;
        if (DateTimeOffset.TryParse(line.Split(' ')[0], out var moment))
        {
            return (moment - DateTimeOffset.UnixEpoch).TotalSeconds;
        }

        return line.Split('@', ':') is [_, var seconds, ..] ? double.Parse(seconds) : null;
    }

    public virtual void Pause() => Monitor("stop");

    public virtual void Resume() => Monitor("cont");

    /// <summary>Makes the writes to the PC's ACPI registers with which a guest goes to sleep. The halting firmware never would.</summary>
    public void GoToSleep()
    {
        string[] placeRegisters = ["/w 0xcf8 0x80000b40", "/w 0xcfc 0x601", "/w 0xcf8 0x80000b80", "/b 0xcfc 1"];
        foreach (string write in placeRegisters.Append("/h 0x604 0x2400"))
        {
            Monitor($"o {write}");
        }

        Lab.Await($"{name} is asleep", IsAsleep);
    }

    public bool IsAsleep() => Monitor("info status").Contains("suspended");

    /// <summary>Saves its memory to a file, which stops the guest. Returns QEMU's complaint, if it has one.</summary>
    public string SaveTo(string file)
    {
        Lab.Finally($"rm -f {file}");
        Monitor("migrate_set_parameter max-bandwidth 10G");
        return Monitor($"migrate \"exec:cat >{file}\"").Trim();
    }

    public void AwaitRunning() => Lab.Await($"{name} runs", () => Monitor("info status").Contains("running"));

    /// <summary>The guest port of the device that came from this port of the host.</summary>
    public string GuestPortOf(string device) =>
        Usb().Single(one => one.Id.Contains($"hp-{device.Replace('.', '_')}-")).Port;

    public void Signal(string signal) => Lab.Run($"kill -{signal} {Pid}");

    public void Kill(string signal = "KILL") =>
        Lab.Run($"kill -{signal} {Pid}; while [ -e /proc/{Pid} ]; do sleep 0.05; done");

    // The monitor echoes each command on a line of its own, after its greeting.
    protected string AskMonitor(string socket, string command)
    {
        string output = Lab.Run($"socat -t 30 - UNIX:{socket} <<<{LabHost.Quote(command)}");
        return string.Join('\n', output.Replace("\r", "").Split('\n').Skip(2).SkipLast(1));
    }

    [GeneratedRegex(
        @"Device (\d+)\.\d+, Port ([\d.]+), Speed ([\d.]+) Mb/s, Product (.*?)(?:, ID: (\S+))?\r?$",
        RegexOptions.Multiline
    )]
    private static partial Regex UsbLine();
}
