using System.Diagnostics;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace Hotplugger.LabHarness;

/// <summary>A booted Debian host with the package installed. Every question goes to its kernel, systemd or QEMU.</summary>
internal sealed class LabHost : IDisposable
{
    public const string ConfigPath = "/etc/hotplugger/config.yaml";
    public const string Package = "/share/hotplugger.deb";

    private const int Patience = 60;

    /// <summary>
    /// The kernel patches its own code when the first freezer starts and the last one ends. An emulated CPU can miss
    /// that, which hangs about one sleep in a hundred. With an empty group frozen for good, a sleep patches nothing.
    /// </summary>
    private const string KeepFreezerOn = """
        mkdir /run/freezer
        mount -t cgroup -o freezer none /run/freezer
        mkdir /run/freezer/empty
        echo FROZEN >/run/freezer/empty/freezer.state
        umount /run/freezer
        """;

    /// <summary>
    /// It does the same for the first and the last cpuset, which libvirt makes for each domain. A miss there is a panic
    /// at "int3". With one cpuset kept for good, a domain's start and end patch nothing of it.
    /// </summary>
    private const string KeepCpusetsOn = """
        systemctl set-property --runtime system.slice AllowedCPUs=0-1
        test -e /sys/fs/cgroup/system.slice/cpuset.cpus
        """;

    /// <summary>In each sleep the CPU stays up, so that nothing has to wake it.</summary>
    private const string SleepLightly = """
        echo 1 >/sys/module/suspend/parameters/pm_test_delay
        echo devices >/sys/power/pm_test
        printf '[Sleep]\nSuspendState=freeze\n' >/etc/systemd/sleep.conf
        """;

    private readonly List<string> _undo = [];

    /// <param name="more">Files that the lab is to find in /share.</param>
    public LabHost(params string[] more)
    {
        var files = more.ToDictionary(path => Path.GetFileName(path));
        files["hotplugger.deb"] = Required("LAB_DEB");
        Machine = Machine.Boot(Required("LAB_IMAGE"), files);
        Usb = new Sockets(this);
        Run(KeepFreezerOn);
        Run(KeepCpusetsOn);

        // The tests need a kind of device that the host has no driver for.
        Run("echo 'blacklist snd_usb_audio' >/etc/modprobe.d/no-audio.conf; udevadm control --reload");

        Run($"dpkg -i {Package}");
    }

    public Machine Machine { get; }

    public Sockets Usb { get; }

    /// <summary>The last <see cref="Reset"/>, as journalctl takes a time.</summary>
    public string Since { get; private set; } = "@0";

    public int DaemonPid => int.Parse(Run("systemctl show -P MainPID hotpluggerd"));

    private string DaemonJournal => $"journalctl -q -t hotpluggerd --since {Since}";

    public static string Quote(string text) => $"'{text.Replace("'", @"'\''")}'";

    /// <summary>How often a host driver has bound. Each of these leaves a line in the kernel's log, however brief it was.</summary>
    public static int CountBindings(string kernelLog) =>
        Regex.Count(
            kernelLog,
            @"hid-generic \d|USB Mass Storage device detected|scsi host\d+: uas|cdc_ether \d.* register"
        );

    public int DriversThatBound() => CountBindings(Run($"journalctl --sync; journalctl -qk -o cat --since {Since}"));

    public int Descriptors(int pid) => int.Parse(Run($"set -- /proc/{pid}/fd/*; echo $#"));

    /// <summary>The lab's time, as journalctl takes it.</summary>
    public string Now() => Run("echo @$EPOCHREALTIME");

    public ShellResult Try(string script) => Machine.Try(script);

    public string Run(string script) =>
        Try(script) switch
        {
            (0, var output) => output,
            var (status, output) => throw new LabException(
                $"Exit status {status} from: {script}\n{output}\n{Diagnosis()}"
            ),
        };

    /// <summary>The doctor's findings, faults or not. It fails without any, so that no test takes a crash for a clean bill.</summary>
    public string Doctor()
    {
        var (status, findings) = Try("hotplugger doctor");
        bool hasExamined = status is 0 or 1 && findings.Contains(" service: ");
        return hasExamined ? findings : throw new LabException($"The doctor ended with {status}:\n{findings}");
    }

    public void Write(string path, string content) => Run($"printf %s {Quote(content)} >{path}");

    /// <summary>Leaves no room on the folder's file system, until its file "filler" is removed.</summary>
    public void Fill(string folder)
    {
        string complaint = Try($"cat /dev/zero >{folder}/filler").Output;
        if (!complaint.Contains("No space left"))
        {
            throw new LabException($"{folder} did not fill up: {complaint}");
        }
    }

    /// <param name="vms">One line of YAML for each VM.</param>
    public void Configure(params string[] vms) =>
        Write(ConfigPath, $"virtual_machines:\n{string.Concat(vms.Select(vm => $"  {vm}\n"))}");

    /// <param name="settings">What goes between the braces of the switch's block.</param>
    public void ConfigureSwitch(string settings, params string[] vms)
    {
        Configure(vms);
        Run($"echo {Quote($"switch: {{{settings}}}")} >>{ConfigPath}");
    }

    /// <summary>Waits until each of these VMs has been met.</summary>
    public void StartSwitch(string settings, params NestedVm[] vms)
    {
        ConfigureSwitch(settings, [.. vms.Select(vm => vm.With("ports: []"))]);
        Run("systemctl start hotpluggerd");
        Array.ForEach(vms, vm => AwaitJournal($"{vm.Name} is running"));
    }

    public string? SwitchPosition() => (string?)JsonNode.Parse(Run("hotplugger status --json"))?["switch"]?["position"];

    public string? ReadinessOf(NestedVm vm)
    {
        var vms = JsonNode.Parse(Run("hotplugger status --json"))?["vms"]?.AsArray();
        return (string?)vms?.Single(one => (string?)one?["name"] == vm.Name)?["readiness"];
    }

    /// <summary>Waits until the hotkey's reader on this bus has mapped the kernel's ring, and returns its process id.</summary>
    public int AwaitHotkeyReader(int bus = 1)
    {
        string pid = $"$(systemctl show -P MainPID hotplugger-hotkey@{bus})";
        Await("the hotkey's reader runs", () => Try($"grep -q usbmon /proc/{pid}/maps").Status == 0);
        return int.Parse(Run($"echo {pid}"));
    }

    public void StartDaemon(params string[] vms)
    {
        Configure(vms);
        Run("systemctl start hotpluggerd");
    }

    public void Reload(params string[] vms)
    {
        Configure(vms);
        Run("systemctl reload hotpluggerd");
    }

    /// <summary>What the daemon has logged since the last <see cref="Reset"/>.</summary>
    public string Journal(string options = "-o cat") => Run($"{DaemonJournal} {options}");

    /// <summary>It follows the journal, as each start of journalctl costs the emulated CPU a fifth of a second.</summary>
    public void AwaitJournal(string text)
    {
        var search = Try(
            $"""
            exec 4< <(exec timeout {Patience} {DaemonJournal} -o cat --follow --no-tail)
            follower=$!
            grep -qF -e {Quote(text)} <&4
            kill $follower
            """
        );
        if (search.Status != 0 && !Journal().Contains(text))
        {
            throw new LabException($"Not so after {Patience} s: the journal says \"{text}\".\n{Diagnosis()}");
        }
    }

    public void Await(string what, Func<bool> isSo, int seconds = Patience) => Await(what, true, isSo, seconds);

    public void Await<T>(string what, T expected, Func<T> observe, int seconds = Patience)
    {
        var clock = Stopwatch.StartNew();
        while (true)
        {
            var before = clock.Elapsed;
            var seen = observe();
            if (EqualityComparer<T>.Default.Equals(seen, expected))
            {
                return;
            }
            if (clock.Elapsed.TotalSeconds > seconds)
            {
                throw new LabException(
                    $"Not so after {seconds} s: {what}; expected '{expected}', saw '{seen}'.\n{Diagnosis()}"
                );
            }
            // Each look takes CPU from what is awaited, so it gets half the time at most.
            Thread.Sleep((int)Math.Clamp((clock.Elapsed - before).TotalMilliseconds, 100, 500));
        }
    }

    /// <summary>Remembers a command for <see cref="Reset"/>. They run last first.</summary>
    public void Finally(string script) => _undo.Insert(0, script);

    /// <summary>Loads the usbip controller until the next <see cref="Reset"/>, and connects the lab to this process.</summary>
    public void PrepareMadeUpDevices()
    {
        Finally("rmmod vhci-hcd");
        Run(
            """
            modprobe vhci-hcd
            for spare in /sys/devices/platform/vhci_hcd.[1-9]; do echo ${spare##*/} >$spare/driver/unbind; done
            card=$(ls /sys/bus/virtio/drivers/virtio_net/*/net)
            busybox ip link set $card up
            busybox ip address replace 10.0.2.15/24 dev $card
            """
        );
    }

    /// <summary>Lets what is set up here outlast each <see cref="Reset"/>. Returns the script that undoes it.</summary>
    public string Lasting(Action setUp)
    {
        Reset();
        setUp();
        string undo = string.Join('\n', ["set +e", .. _undo]);
        _undo.Clear();
        return undo;
    }

    /// <summary>Suspends every device and process for a second, through systemd. Returns when its units have ended.</summary>
    public void Sleep() =>
        Run($"{SleepLightly}; systemctl start suspend.target; while [ -e /run/hotplugger-sleep ]; do sleep 0.1; done");

    /// <summary>The same, with no word to anyone.</summary>
    public void SleepPastSystemd() => Run($"{SleepLightly}; echo freeze >/sys/power/state");

    /// <summary>The state and the reason that the daemon gives for a device, by its kernel name.</summary>
    public (string? State, string? Reason) StatusOf(string device)
    {
        var statuses = JsonNode.Parse(Run("hotplugger status --json"))?["devices"]?.AsArray();
        var status = statuses?.FirstOrDefault(one => (string?)one?["device"]?["kernel"] == device);
        return ((string?)status?["state"], (string?)status?["reason"]);
    }

    public void AwaitState(string device, string state) =>
        Await($"the state of {device}", state, () => StatusOf(device).State);

    /// <summary>Leaves no daemon running, no VM and nothing plugged in.</summary>
    public void Reset()
    {
        Try(
            string.Join(
                '\n',
                ["set +e", "systemctl stop hotpluggerd", .. _undo, "rm -rf /run/hotplugger /var/lib/hotplugger"]
            )
        );
        _undo.Clear();
        Usb.UnplugAll();
        Since = Now();
    }

    public void Dispose() => Machine.Dispose();

    public string Diagnosis() =>
        Try($"journalctl -q -o short-monotonic --no-hostname --since {Since} | tail -n 70").Output;

    public static string Required(string variable) =>
        Environment.GetEnvironmentVariable(variable)
        ?? throw new LabException($"{variable} is not set; start the lab through make.");

    /// <summary>Adds all that was logged since the last <see cref="Reset"/> to the file that LAB_LOG names, if it is set.</summary>
    public void KeepJournal()
    {
        if (Environment.GetEnvironmentVariable("LAB_LOG") is { } path)
        {
            File.AppendAllText(
                path,
                Try($"journalctl -q -o short-monotonic --no-hostname --since {Since}").Output + "\n\n"
            );
        }
    }
}
