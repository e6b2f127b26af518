namespace Hotplugger.LabHarness;

/// <summary>A program on the host that wants a device's first interface, as adb or usbmuxd does.</summary>
internal sealed class Rival
{
    private const string Log = "/run/rival.log";

    // The ioctl is USBDEVFS_CLAIMINTERFACE. It fails while a driver or another program has the interface.
    private const string Script = """
        $| = 1;
        open F, "+<", shift or die $!;
        until (ioctl F, 0x8004550f, my $interface = pack "I", 0) {
            print "refused\n" unless $said++;
            select undef, undef, undef, 0.05;
        }
        print "claimed\n";
        sleep;
        """;

    private readonly LabHost _lab;

    /// <summary>Returns after its first try. It goes on trying until it has had the interface once.</summary>
    public Rival(LabHost lab, string device)
    {
        _lab = lab;
        string start = $"perl -e {LabHost.Quote(Script)} {lab.Usb.Node(device)} >{Log} 2>&1 &";
        Pid = int.Parse(lab.Run($"rm -f {Log}; {start} echo $!; until [ -s {Log} ]; do sleep 0.05; done"));
        lab.Finally(StopScript);
    }

    public int Pid { get; }

    public bool HasClaimed => _lab.Run($"cat {Log}").Contains("claimed");

    private string StopScript => $"if grep -qs 0x8004550f /proc/{Pid}/cmdline; then kill {Pid}; fi";

    public void Stop() => _lab.Run(StopScript);
}
