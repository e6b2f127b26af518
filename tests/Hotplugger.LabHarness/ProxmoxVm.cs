using System.Text.RegularExpressions;

namespace Hotplugger.LabHarness;

/// <summary>A real QEMU as Proxmox VE starts one: as root, on its paths and with its controllers. Proxmox itself is not there.</summary>
internal sealed class ProxmoxVm : NestedVm
{
    public const string ConfigFolder = "/etc/pve/qemu-server";

    public const string I440fx = "-device piix3-usb-uhci,id=uhci -device usb-tablet,id=tablet,bus=uhci.0,port=1";

    /// <summary>What any usbN entry adds.</summary>
    public const string Xhci = "-device qemu-xhci,p2=15,p3=15,id=xhci,addr=0x1b";

    /// <summary>For the config: what makes any usbN entry add <see cref="Xhci"/>.</summary>
    public const string Modern = "ostype: l26";

    public const string HaltingBoot = "-m 16 -bios /srv/halt.bin";

    private const string Qm = "/usr/sbin/qm";
    private const string Files = "/run/qemu-server/100";
    private const string RivalsLog = "/run/qemu-server/rival.log";

    /// <summary>Asks for the status as Proxmox's tools do, without pause, and notes how long each answer took.</summary>
    private const string RivalScript = $$"""
        use Socket;
        $| = 1;
        sub now { open my $file, "<", "/proc/uptime"; return 0 + <$file> }
        while (1) {
            $start = now;
            socket QMP, AF_UNIX, SOCK_STREAM, 0;
            connect QMP, pack_sockaddr_un "{{Files}}.qmp" or die $!;
            <QMP>;
            for $command ("qmp_capabilities", "query-status") {
                syswrite QMP, qq({"execute": "$command", "id": "$$:1"});
                do { $line = <QMP> // die "no answer" } until $line =~ /"return"/;
            }
            close QMP;
            printf "%.2f\n", now() - $start;
            select undef, undef, undef, 0.02;
        }
        """;

    /// <summary>
    /// Stands between the socket and QEMU, and adds what Proxmox's build has: its name, and the states of its savevm
    /// commands, as its patch has them. It cannot pass a descriptor on, so it hides that QEMU could take one.
    /// </summary>
    private const string BuildScript = $$$"""
        use Socket; ($package, $seesBlockNodes) = @ARGV; $SIG{PIPE} = "IGNORE";
        $blocker = $seesBlockNodes ? "(?:The vdi|non-migratable)" : "non-migratable";
        sub ask { syswrite QEMU, shift; do { $reply = <QEMU> // exit } while $reply =~ /"event"/; $reply }
        socket QEMU, AF_UNIX, SOCK_STREAM, 0; connect QEMU, pack_sockaddr_un "{{{Files}}}.real" or die $!; $greeting = <QEMU>;
        socket LISTENER, AF_UNIX, SOCK_STREAM, 0; bind LISTENER, pack_sockaddr_un "{{{Files}}}.qmp"; listen LISTENER, 1;
        while (accept CLIENT, LISTENER) {
            syswrite CLIENT, $greeting;
            while ($line = <CLIENT>) {
                ($command) = $line =~ /"execute": ?"([^"]*)"/; ($id) = $line =~ /"id": ?(\d+)\}$/; $id //= 0;
                if ($command eq "query-version") { $answer = qq("return": {"package": "$package"}) }
                elsif ($command eq "query-savevm") { $answer = $failed ? qq("return": {"status": "failed"}) : qq("return": {}) }
                elsif ($command eq "add-fd") { $answer = qq("return": {}) }
                elsif ($command ne "savevm-start") {
                    # No descriptor gets through this filter, so QEMU opens the node that the device's id names.
                    $line =~ s|/dev/fdset/\d+|sprintf "/dev/bus/usb/%03d/%03d", $bus, $number|e if ($bus, $number) = $line =~ /"hp-(\d+)-[\d_]+-(\d+)-/;
                    syswrite CLIENT, ask($line); next
                }
                elsif ($failed) { $answer = qq("error": {"desc": "VM snapshot already started"}) }
                elsif ($line =~ /statefile/ && ask(qq({"execute": "query-migrate"})) =~ /"($blocker[^"]*)"/) {
                    $answer = qq("error": {"desc": "$1"}); $failed = 1;
                }
                else { $answer = qq("return": {}) }
                syswrite CLIENT, qq({$answer, "id": $id}\n);
            }
            close CLIENT;
        }
        """;

    public ProxmoxVm(LabHost lab)
        : base(lab, "home")
    {
        lab.Finally(
            $"systemctl stop 'run-*.service'; umount /etc/pve; rm -rf /etc/pve /run/qemu-server /run/qm.* {Qm}"
        );
        lab.Write(Qm, File.ReadAllText(Path.Combine(AppContext.BaseDirectory, "qm")));
        lab.Run($"mkdir /etc/pve; chmod 755 {Qm}");
    }

    /// <summary>Two EHCIs with three companions each, and the tablet on the first.</summary>
    public static string Q35 =>
        $"-machine q35 {Ehci("ehci", "1d")} {Ehci("ehci-2", "1a")} -device usb-tablet,id=tablet,bus=ehci.0,port=1";

    public string Boot { get; set; } = HaltingBoot;

    public override string Trace => $"{Files}.trace";

    public override string Address => "proxmox: 100";

    /// <summary>What the entry "usbN: host=99-1" adds.</summary>
    public static string Spare(int number, string more = "") =>
        $"-device usb-host,bus=xhci.0,port={number + 1},hostbus=99,hostport=1,id=usb{number}{more}";

    /// <summary>Mounts the config folder if it is not there, and writes the VM's config.</summary>
    public ProxmoxVm Configure(string settings)
    {
        Lab.Run($"mountpoint -q /etc/pve || mount -t tmpfs none /etc/pve; mkdir -p {ConfigFolder}");
        Lab.Write($"{ConfigFolder}/new", $"name: {Name}\n{settings}\n");
        Lab.Run($"flock /run/qm.lock mv {ConfigFolder}/new {ConfigFolder}/100.conf");
        return this;
    }

    /// <summary>The VM's config, or one section of it.</summary>
    /// <param name="section">Such as "PENDING". With "", the settings that hold now.</param>
    public string Config(string? section = null)
    {
        string text = Lab.Run($"cat {ConfigFolder}/100.conf");
        string[] sections = Regex.Split(text, @"^(?=\[)", RegexOptions.Multiline);
        return section switch
        {
            null => text,
            "" => sections[0],
            _ => Array.Find(sections, one => one.StartsWith($"[{section}]", StringComparison.Ordinal)) ?? "",
        };
    }

    /// <summary>Starts it with the controller and the spares that these settings make on a recent machine.</summary>
    public ProxmoxVm StartAs(string settings, string more = "")
    {
        var spares = Regex.Matches(settings, @"^usb(\d+): host=99-", RegexOptions.Multiline);
        string usb = string.Join(' ', spares.Select(entry => Spare(int.Parse(entry.Groups[1].Value))));
        return Start($"{I440fx} {(usb == "" ? "" : Xhci)} {usb} {more}");
    }

    public ProxmoxVm Start(string hardware)
    {
        string script = $"""
            {MakeFirmware}; mkdir -p /run/qemu-server
            qemu-system-x86_64 -nodefaults -display none -accel tcg,tb-size=128 {Boot} {hardware} \
                -chardev socket,id=qmp,path=/var{Files}.qmp,server=on,wait=off -qmp chardev:qmp \
                -monitor unix:{Files}.hmp,server=on,wait=off -msg timestamp=on -trace usb_port_attach -D {Trace} \
                -pidfile /var{Files}.pid -no-shutdown -daemonize >/var/tmp/qemu.log 2>&1 || ! cat /var/tmp/qemu.log
            cat {Files}.pid
            """;
        Pid = int.Parse(Lab.Run(script));
        Lab.Finally($"grep -qs {Files}.pid /proc/{Pid}/cmdline && kill -KILL {Pid}");
        return this;
    }

    /// <summary>Call it after <see cref="Start"/>.</summary>
    /// <param name="seesBlockNodes">Builds from July 2025 on do, when they look for what cannot be saved.</param>
    public ProxmoxVm AsBuild(string package, bool seesBlockNodes)
    {
        Lab.Finally("systemctl stop pve-build");
        Lab.Try("systemctl stop pve-build");
        Lab.Write("/run/qemu-server/build", BuildScript);
        Lab.Run(
            $"mv {Files}.qmp {Files}.real; systemd-run -q --collect -u pve-build perl /run/qemu-server/build {package} {(seesBlockNodes ? 1 : 0)}"
        );
        Lab.Await("the build listens", () => Lab.Try($"test -S {Files}.qmp").Status == 0);
        return this;
    }

    /// <summary>Begins a snapshot as qm does, and returns the reply. It needs <see cref="AsBuild"/>.</summary>
    public string StartSnapshot(bool withRam)
    {
        string arguments = withRam ? """{"statefile": "/var/tmp/state"}""" : "{}";
        return Lab.Run(
            $$"""socat -t 30 - UNIX:{{Files}}.qmp <<<'{"execute": "savevm-start", "arguments": {{arguments}}}'"""
        );
    }

    /// <summary>Connects and says nothing, as a backup can for long.</summary>
    public void HoldSocket()
    {
        Lab.Finally("systemctl stop vzdump");
        Lab.Run($"systemd-run -q --collect -u vzdump socat -u UNIX:{Files}.qmp CREATE:{Files}.greeting");
        Lab.Await("the backup is connected", () => Lab.Try($"grep -q QMP {Files}.greeting").Status == 0);
    }

    public void StartRival()
    {
        Lab.Finally("systemctl stop pvestatd");
        Lab.Write("/run/qemu-server/rival", RivalScript);
        Lab.Run(
            $"touch {RivalsLog}; systemd-run -q --collect -u pvestatd -p StandardOutput=file:{RivalsLog} perl /run/qemu-server/rival"
        );
    }

    /// <summary>Waits until the rival has made one more call, which it cannot while another client keeps the socket.</summary>
    public void AwaitRivalsCall()
    {
        string before = Lab.Run($"wc -l <{RivalsLog}");
        Lab.Await("the rival is served", () => Lab.Run($"wc -l <{RivalsLog}") != before);
    }

    /// <summary>The seconds that each of the rival's calls has taken.</summary>
    public List<double> RivalsWaits() => [.. Lab.Run($"cat {RivalsLog}").Split('\n').Select(double.Parse)];

    public override string Monitor(string command) => AskMonitor($"{Files}.hmp", command);

    private static string Ehci(string id, string slot)
    {
        var companions = Enumerable
            .Range(0, 3)
            .Select(n =>
                $"-device ich9-usb-uhci{n + 1},masterbus={id}.0,firstport={2 * n},addr={slot}.{n},multifunction=on"
            );
        return $"-device ich9-usb-ehci1,id={id},addr={slot}.7,multifunction=on {string.Join(' ', companions)}";
    }
}
