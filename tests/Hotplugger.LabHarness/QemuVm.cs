namespace Hotplugger.LabHarness;

/// <summary>A plain QEMU that runs as the unprivileged user alice, unless told otherwise.</summary>
internal sealed class QemuVm(LabHost lab, string name) : NestedVm(lab, name)
{
    public string Socket { get; init; } = $"/home/alice/{name}/qmp";

    public string User { get; init; } = "alice";

    public string Hardware { get; init; } = "-device qemu-xhci,id=xhci";

    public string Boot { get; init; } = "-m 16 -bios /srv/halt.bin";

    /// <summary>Or "-qmp-pretty".</summary>
    public string QmpOption { get; init; } = "-qmp";

    public string WorkingFolder { get; init; } = "/";

    public string Folder => $"/var/tmp/{Name}";

    public override string Trace => $"{Folder}/trace";

    public override string Address => $"socket: {Socket}";

    private string Options =>
        $"-nodefaults -display none -accel tcg,tb-size=128 {Boot} {Hardware} {QmpOption} chardev:qmp "
        + $"-monitor unix:{Folder}/monitor,server=on,wait=off -msg timestamp=on -trace usb_port_attach -D {Trace}";

    private string AsUser => $"setpriv --reuid {User} --regid {User} --clear-groups";

    public QemuVm Start(string more = "")
    {
        Prepare();
        string script = $"""
            cd {WorkingFolder}
            {AsUser} qemu-system-x86_64 {Options} {more} -chardev socket,id=qmp,path={Socket},server=on,wait=off \
                -pidfile {Folder}/pid -daemonize >/var/tmp/qemu.log 2>&1 || ! cat /var/tmp/qemu.log
            echo $(<{Folder}/pid)
            """;
        Pid = int.Parse(Lab.Run(script));
        Lab.Finally($"grep -qs {Folder}/pid /proc/{Pid}/cmdline && kill -KILL {Pid}");
        return this;
    }

    /// <summary>As a rootless container has it: namespaces of its own, no USB in /dev or /sys, and the socket's folder as a volume.</summary>
    public QemuVm StartInContainer()
    {
        Prepare();
        Lab.Write(
            $"{Folder}/entry",
            $"""
            mount --bind {Path.GetDirectoryName(Socket)} /mnt
            for hidden in /home /dev/bus /sys /run; do mount -t tmpfs none $hidden; done
            exec qemu-system-x86_64 {Options} -chardev socket,id=qmp,path=/mnt/{Path.GetFileName(
                Socket
            )},server=on,wait=off
            """
        );
        Lab.Finally("systemctl stop container");
        Lab.Run(
            $"systemd-run -q --collect -u container -p KillSignal=KILL {AsUser} unshare -Urmnpf --mount-proc sh -e {Folder}/entry"
        );
        Lab.Await("QEMU listens", () => Lab.Try($"test -S {Folder}/monitor").Status == 0);
        Pid = int.Parse(Lab.Run("pgrep -P $(systemctl show -P MainPID container)"));
        return this;
    }

    public override string Monitor(string command) => AskMonitor($"{Folder}/monitor", command);

    private void Prepare()
    {
        Lab.Finally($"rm -rf {Folder} {Socket} /home/alice/{Name}");
        Lab.Run($"{MakeFirmware}; cd {WorkingFolder}; {AsUser} mkdir -p {Folder} {Path.GetDirectoryName(Socket)}");
    }
}
