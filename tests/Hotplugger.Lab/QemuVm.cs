namespace Hotplugger.Lab;

/// <summary>A plain QEMU that runs as the unprivileged user alice, unless told otherwise.</summary>
internal sealed class QemuVm(LabHost lab, string name) : NestedVm(lab, name)
{
    public string Socket { get; init; } = $"/home/alice/{name}/qmp";

    public string User { get; init; } = "alice";

    public string Hardware { get; init; } = "-device qemu-xhci,id=xhci";

    public string Boot { get; init; } = "-m 16 -bios /srv/halt.bin";

    public string QmpOptions { get; init; } = "";

    public string WorkingFolder { get; init; } = "/";

    public string Folder => $"/var/tmp/{Name}";

    public override string Trace => $"{Folder}/trace";

    public override string Address => $"socket: {Socket}";

    public QemuVm Start(string more = "")
    {
        Pid = int.Parse(
            Lab.Run(
                $$"""
                {{MakeFirmware}}
                cd {{WorkingFolder}}
                setpriv --reuid {{User}} --regid {{User}} --clear-groups sh -c 'mkdir -p {{Folder}} {{Path.GetDirectoryName(
                    Socket
                )}} &&
                    exec qemu-system-x86_64 -nodefaults -display none -accel tcg,tb-size=32 {{Boot}} {{Hardware}} {{more}} \
                    -chardev socket,id=qmp,path={{Socket}},server=on,wait=off -mon chardev=qmp,mode=control{{QmpOptions}} \
                    -monitor unix:{{Folder}}/monitor,server=on,wait=off -msg timestamp=on -trace usb_port_attach -D {{Trace}} \
                    -pidfile {{Folder}}/pid -daemonize' >/var/tmp/qemu.log 2>&1 || { cat /var/tmp/qemu.log; false; }
                echo $(<{{Folder}}/pid)
                """
            )
        );
        Lab.Finally(
            $"grep -qs {Folder}/pid /proc/{Pid}/cmdline && kill -KILL {Pid}; rm -rf {Folder} {Socket} /home/alice/{Name}"
        );
        return this;
    }

    // The monitor echoes each command on a line of its own, after its greeting.
    public override string Monitor(string command) =>
        string.Join(
            '\n',
            Lab.Run($"socat -t 30 - UNIX:{Folder}/monitor <<<{LabHost.Quote(command)}")
                .Replace("\r", "")
                .Split('\n')
                .Skip(2)
                .SkipLast(1)
        );

    public override void Pause() => Monitor("stop");

    public override void Resume() => Monitor("cont");
}
