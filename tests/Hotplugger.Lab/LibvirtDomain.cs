namespace Hotplugger.Lab;

/// <summary>A domain of the lab's system libvirt, confined by AppArmor unless its XML says otherwise.</summary>
internal sealed class LibvirtDomain(LabHost lab, string name) : NestedVm(lab, name)
{
    public string Devices { get; init; } = "<controller type='usb' model='qemu-xhci'/>";

    public string Boot { get; init; } = "<loader type='rom'>/srv/halt.bin</loader>";

    public int MemoryMiB { get; init; } = 16;

    /// <summary>More children of the domain element.</summary>
    public string More { get; init; } = "";

    /// <summary>QEMU's stderr, which has its trace.</summary>
    public string Log => $"/var/log/libvirt/qemu/{Name}.log";

    public override string Address => $"libvirt: {Name}";

    public LibvirtDomain Define()
    {
        Lab.Write("/run/domain.xml", $"""
            <domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
              <name>{Name}</name>
              <memory unit='MiB'>{MemoryMiB}</memory>
              <os><type arch='x86_64' machine='pc'>hvm</type>{Boot}</os>
              <devices>{Devices}<memballoon model='none'/></devices>
              {More}
            </domain>
            """);
        Lab.Finally($"virsh -q 'destroy {Name}; undefine --managed-save {Name}'; rm -f {Log}");
        Lab.Run($"{MakeFirmware}; virsh -q define /run/domain.xml");
        return this;
    }

    /// <summary>Restores it if it was saved.</summary>
    public LibvirtDomain Start()
    {
        Pid = int.Parse(Lab.Run($"virsh -q start {Name} >/dev/null; echo $(</run/libvirt/qemu/{Name}.pid)"));
        return this;
    }

    public string Virsh(string command, string arguments = "") => Lab.Run($"virsh -q {command} {Name} {arguments}");

    public override string Monitor(string command) => Virsh("qemu-monitor-command --hmp", LabHost.Quote(command));

    public override void Pause() => Virsh("suspend");

    public override void Resume() => Virsh("resume");
}
