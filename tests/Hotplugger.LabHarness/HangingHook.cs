namespace Hotplugger.LabHarness;

/// <summary>A user's libvirt hook that hangs in some phases of one domain's life, until it is released.</summary>
internal sealed class HangingHook
{
    private const string Path = "/etc/libvirt/hooks/qemu.d/hang";

    private readonly LabHost _lab;

    /// <param name="phases">As libvirt names them, such as "prepare".</param>
    public HangingHook(LabHost lab, LibvirtDomain domain, params string[] phases)
    {
        _lab = lab;
        string script = $"""
            #!/bin/sh
            [ "$1" = {domain.Name} ] || exit 0
            touch /run/hung-$2
            while [ -e /run/hang-$2 ]; do sleep 0.5; done
            """;
        lab.Finally($"rm -f {Path} /run/hang-* /run/hung-*; systemctl reload libvirtd");
        lab.Write(Path, script);
        lab.Run($"chmod 755 {Path}; systemctl reload libvirtd");
        foreach (string phase in phases)
        {
            lab.Run($"touch /run/hang-{phase}");
        }
    }

    public void AwaitHung(string phase) =>
        _lab.Await($"the {phase} hook hangs", () => _lab.Try($"test -e /run/hung-{phase}").Status == 0);

    public void Release(string phase) => _lab.Run($"rm /run/hang-{phase}");
}
