namespace Hotplugger.LabHarness;

/// <summary>Presses the hotkey, and knows the kernel's time of its release.</summary>
internal sealed class TimedChord(LabHost lab)
{
    private const string Times = "/run/released";

    /// <summary>Prints the kernel's time of each report in which no key is down.</summary>
    private const string Releases = """
        $| = 1;
        open BUS, "<", "/dev/usbmon1" or die $!;
        while (sysread BUS, $event, 4096) {
            ($kind, $seconds, $micro) = unpack "x8 a2 x6 q l", $event;
            printf "%d.%06d\n", $seconds, $micro if $kind eq "C\1" and substr($event, 48) eq "\0" x 8;
        }
        """;

    /// <summary>In seconds.</summary>
    public double ReleasedAt => double.Parse(lab.Run($"tail -n 1 {Times}"));

    /// <param name="quiet">Nothing is asked for this long, as that would take CPU from what is being measured.</param>
    public void Press(TimeSpan quiet)
    {
        lab.Write("/run/releases", Releases);
        lab.Run($"systemd-run -q --collect -u releases -p StandardOutput=truncate:{Times} perl /run/releases; sleep 2");
        lab.Usb.Press("ctrl", "ctrl_r");
        Thread.Sleep(quiet);
        lab.Run("systemctl stop releases");
    }

    /// <summary>It has the daemon's priority.</summary>
    public void StartFloor(string arguments) =>
        lab.Run($"systemd-run -q --collect -u floor -p Nice=-10 floor {arguments}");
}
