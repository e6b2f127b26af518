namespace Hotplugger.LabHarness;

/// <summary>A libvirt domain. The system's libvirt confines it with AppArmor, unless told otherwise.</summary>
internal sealed class LibvirtDomain(LabHost lab, string name) : NestedVm(lab, name)
{
    /// <summary>For <see cref="More"/>. Has libvirt name devices to QEMU by their address.</summary>
    public const string ByAddress =
        "<qemu:capabilities><qemu:del capability='usb-host.hostdevice'/></qemu:capabilities>";

    /// <summary>For <see cref="More"/>. Makes QEMU log each device that it plugs into the guest.</summary>
    public const string Traced =
        "<qemu:commandline><qemu:arg value='-trace'/><qemu:arg value='usb_port_attach'/></qemu:commandline>";

    /// <summary>For <see cref="More"/>. Gives an unconfined domain the monitor that <see cref="Hang"/> needs.</summary>
    public static string MonitorFor(string name) =>
        $"<qemu:commandline><qemu:arg value='-monitor'/><qemu:arg value='unix:/tmp/{name}.hmp,server=on,wait=off'/></qemu:commandline>";

    public string Devices { get; init; } = "<controller type='usb' model='qemu-xhci'/>";

    public string Boot { get; init; } = "<loader type='rom'>/srv/halt.bin</loader>";

    public int MemoryMiB { get; init; } = 16;

    /// <summary>libvirt compiles the profile at each start, attach and detach, which makes a test three times as long.</summary>
    public bool IsConfined { get; init; } = true;

    /// <summary>More children of the domain element.</summary>
    public string More { get; init; } = "";

    /// <summary>It is in alice's own libvirt, which must be running: see <see cref="UserSession"/>.</summary>
    public bool IsInSession { get; init; }

    public override string Trace =>
        $"{(IsInSession ? "/home/alice/.cache/libvirt/qemu/log" : "/var/log/libvirt/qemu")}/{Name}.log";

    public override string Address => IsInSession ? $"libvirt: {Name}, user: alice" : $"libvirt: {Name}";

    private string Client => IsInSession ? $"{UserSession.AsAlice} virsh -q" : "virsh -q";

    private string PidFile => $"{(IsInSession ? $"{UserSession.Folder}/qemu/run" : "/run/libvirt/qemu")}/{Name}.pid";

    /// <summary>Follows docs/libvirt.md: libvirt's own profile is kept and given the USB nodes, and libvirt no longer rebuilds it.</summary>
    public static LibvirtDomain StartWithFixedProfile(LabHost lab, string name)
    {
        var first = new LibvirtDomain(lab, name).Define().Start();
        string uuid = first.Virsh("domuuid").Trim();
        string profile = $"/etc/apparmor.d/libvirt/libvirt-{uuid}";
        lab.Run(
            $$"""
            sed 's/domain-[0-9]*-/domain-*-/; s/\/[0-9]*-{{name}}/\/*-{{name}}/' {{profile}}.files >/run/files
            echo '"/dev/bus/usb/*/*" rw,' >>/run/files
            virsh -q destroy {{name}}
            cp /run/files {{profile}}.files
            apparmor_parser -r {{profile}}
            """
        );
        string label =
            $"<seclabel type='static' model='apparmor' relabel='no'><label>libvirt-{uuid}</label></seclabel>";
        var domain = new LibvirtDomain(lab, name) { More = $"<uuid>{uuid}</uuid>{label}{Traced}" }
            .Define()
            .Start();
        if (!lab.Run($"cat /proc/{domain.Pid}/attr/current").Contains("(enforce)"))
        {
            throw new LabException($"{name} is not confined.");
        }

        return domain;
    }

    public LibvirtDomain Define()
    {
        string label = IsConfined ? "" : "<seclabel type='none' model='apparmor'/>";
        Lab.Write(
            "/run/domain.xml",
            $"""
            <domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
              <name>{Name}</name>
              <memory unit='MiB'>{MemoryMiB}</memory>
              <os><type arch='x86_64' machine='pc'>hvm</type>{Boot}</os>
              <devices>{Devices}<memballoon model='none'/></devices>
              {label}{More}
            </domain>
            """
        );
        Lab.Finally($"{Client} 'destroy {Name}; undefine --managed-save --snapshots-metadata {Name}'; rm -f {Trace}");
        Lab.Run($"{MakeFirmware}; {Client} define /run/domain.xml");
        return this;
    }

    /// <summary>Restores it if it was saved.</summary>
    public LibvirtDomain Start()
    {
        Pid = int.Parse(Lab.Run($"{Client} start {Name} >/dev/null; echo $(<{PidFile})"));
        return this;
    }

    /// <summary>The XML of an empty disk that can hold snapshots.</summary>
    public static string SnapshotDisk(LabHost lab)
    {
        const string Image = "/var/lib/libvirt/images/snapshots.qcow2";
        lab.Finally($"rm -f {Image}");
        lab.Run($"qemu-img create -q -f qcow2 {Image} 1M");
        return $"<disk type='file'><driver type='qcow2'/><source file='{Image}'/><target dev='hda'/></disk>";
    }

    public LibvirtDomain Revert(string snapshot)
    {
        Pid = int.Parse(Lab.Run($"{Client} snapshot-revert {Name} {snapshot} >/dev/null; echo $(<{PidFile})"));
        return this;
    }

    public void Restore(string file) =>
        Pid = int.Parse(Lab.Run($"{Client} restore {file} >/dev/null; echo $(<{PidFile})"));

    /// <summary>Starts it from a state that a plain QEMU has saved, by putting the header of libvirt's own saves before that.</summary>
    public LibvirtDomain StartFrom(string state)
    {
        // After the magic: the version, the XML's length, "was running", and sixteen words that may be zero.
        const string Header = """
            local $/; $xml = <STDIN> . "\0"; print "LibvirtQemudSave", pack("L3 x64", 2, length $xml, 1), $xml
            """;
        Lab.Run($"{Client} dumpxml {Name} | perl -e {LabHost.Quote(Header)} | cat - {state} >/run/saved");
        Pid = int.Parse(Lab.Run($"{Client} restore /run/saved >/dev/null; rm /run/saved; echo $(<{PidFile})"));
        return this;
    }

    /// <summary>libvirt's calls to a QEMU that a debugger or a dead disk holds never end. Here it is held opening a FIFO.</summary>
    public void Hang()
    {
        string fifo = $"/run/{Name}.never";
        Lab.Finally($"kill -KILL {Pid}; rm {fifo} /tmp/{Name}.hmp");
        Lab.Run($"mkfifo -m 666 {fifo}");
        Lab.Run($"socat -t 1 - UNIX:/tmp/{Name}.hmp <<<'pmemsave 0 1 \"{fifo}\"'");
        Lab.Await("QEMU hangs", () => Lab.Run($"cat /proc/{Pid}/stack").Contains("fifo_open"));
    }

    public string Virsh(string command, string arguments = "") => Lab.Run($"{Client} {command} {Name} {arguments}");

    public override string Monitor(string command) => Virsh("qemu-monitor-command --hmp", LabHost.Quote(command));

    public override void Pause() => Virsh("suspend");

    public override void Resume() => Virsh("resume");
}
