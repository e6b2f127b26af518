namespace Hotplugger.LabHarness;

/// <summary>A service on the host that keeps a node open.</summary>
internal sealed class Neighbour
{
    private readonly LabHost _lab;
    private readonly string _program;
    private readonly string _node;

    /// <param name="program">What its process is called.</param>
    public Neighbour(LabHost lab, string program, string node)
    {
        _lab = lab;
        _program = program;
        _node = node;
        lab.Finally($"systemctl stop {Unit}; rm /var/tmp/{program}");
        lab.Run($"cp /bin/sleep /var/tmp/{program}");
        Start();
    }

    private string Unit => $"held-by-{_program}";

    public void Start()
    {
        _lab.Await($"{_node} is there", () => _lab.Try($"test -e {_node}; udevadm settle").Status == 0);
        _lab.Run(
            $"systemd-run -q --collect -u {Unit} -p Type=exec -p StandardInput=file:{_node} /var/tmp/{_program} 9999"
        );
    }

    public void Stop() => _lab.Run($"systemctl stop {Unit}");

    /// <summary>Starts programs that have this many descriptors open between them, until the next reset.</summary>
    /// <param name="file">One in /dev makes a search slower, as each such descriptor has to be looked into.</param>
    public static void OpenMany(LabHost lab, int descriptors, string file = "/etc/hostname")
    {
        const int Each = 5000;
        string script = $"open $f[$_], '<', '{file}' or die for 1 .. {Each}; sleep";
        for (int index = 0; index < descriptors / Each; index++)
        {
            string unit = $"many-{Guid.NewGuid():N}";
            lab.Finally($"systemctl stop {unit}");
            lab.Run(
                $"systemd-run -q --collect -u {unit} -p LimitNOFILE={2 * Each} perl -e {LabHost.Quote(script.Replace("$", "$$"))}"
            );
            lab.Run(
                $"timeout 60 sh -c \"until [ -e /proc/$(systemctl show -P MainPID {unit})/fd/{Each} ]; do sleep 0.2; done\""
            );
        }
    }
}
