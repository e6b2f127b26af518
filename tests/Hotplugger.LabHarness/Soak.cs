namespace Hotplugger.LabHarness;

/// <summary>
/// A thousand plug cycles, five sockets at a time. One VM lives through all of them, and the daemon
/// through the second half, so that anything that either leaks has time to show.
/// </summary>
internal sealed class Soak(LabHost lab, int seed)
{
    private const int Cycles = 1000,
        AtOnce = 5,
        Rounds = Cycles / AtOnce;

    /// <summary>Less than a leak of 4 kB a cycle comes to.</summary>
    private const double AllowedGrowthMegabytes = 1.5;

    private readonly Random _random = new(seed);
    private readonly QemuVm _steady = new QemuVm(lab, "steady") { Hardware = "-device qemu-xhci,p2=8,p3=8" }.Start();
    private readonly QemuVm _mortal = new QemuVm(lab, "mortal").Start();
    private readonly List<string> _mishaps = [];

    public void Run()
    {
        lab.PrepareMadeUpDevices();
        var neighbours = new SoakNeighbours(lab);
        lab.StartDaemon(Config());
        Console.WriteLine(
            $"Seed {seed}\n\n| Cycles | Daemon's descriptors | Daemon, MB | QEMU's descriptors | QEMU, MB |\n| --- | --- | --- | --- | --- |"
        );
        var samples = new List<(int Descriptors, double Megabytes)[]>();
        for (int round = 1; round <= Rounds; round++)
        {
            Round(round);
            if (round % 10 == 0)
            {
                _mishaps.AddRange(neighbours.Stir(_steady));
            }

            if (round % 20 != 0)
            {
                continue;
            }
            // The same config for each sample, since a reserved port costs a descriptor.
            lab.Reload(Config("running"));
            samples.Add([Sample(lab.DaemonPid), Sample(_steady.Pid)]);
            Console.WriteLine(
                $"| {round * AtOnce} | {string.Join(" | ", samples[^1].Select(one => $"{one.Descriptors} | {one.Megabytes:F1}"))} |"
            );
        }

        Console.WriteLine(
            $"\nNo device was lost, doubled or falsely called attached, through {string.Join(", ", _mishaps.CountBy(what => what).Select(kind => $"{kind.Value} {kind.Key}"))}."
        );
        foreach (
            var (name, first, last) in new[]
            {
                ("The daemon", samples[5][0], samples[^1][0]),
                ("QEMU", samples[1][1], samples[^1][1]),
            }
        )
        {
            if (last.Descriptors > first.Descriptors || last.Megabytes > first.Megabytes + AllowedGrowthMegabytes)
            {
                throw new LabException($"{name} grew from {first} to {last}.");
            }
        }
    }

    private string[] Config(string? reserve = null) =>
        [
            _mortal.With($"ports: [1-1, 1-6], reserve: {reserve ?? Choose("never", "running", "always")}"),
            _steady.With($"ports: [usb1, {MadeUpDevice.AllPorts}], reserve: {reserve ?? Choose("never", "running")}"),
        ];

    private string Choose(params string[] choices) => choices[_random.Next(choices.Length)];

    private void Round(int round)
    {
        // Two sets of sockets take turns, as a device that is back at once would rightly count as flapping.
        string[] sockets = [.. Enumerable.Range(1 + round % 2 * AtOnce, AtOnce).Select(number => $"{number}")];
        var odd = round % 3 == 0 ? PlugOddDevice(round) : null;
        if (odd is not null)
        {
            sockets = sockets[..^1];
        }
        string[] plain = [.. sockets.Select(Plug)];
        string[] devices = odd is null ? plain : [.. plain, odd.Name];
        Thread.Sleep(_random.Next(1200));
        Mishap(round);
        _mortal.Has(devices[..1]);
        _steady.Has(devices[1..]);
        Disturb(devices, hasMadeUpDevice: odd is not null);
        odd?.Dispose();

        foreach (string socket in sockets)
        {
            lab.Usb.Unplug(socket);
        }

        Mishap(round);
        _mortal.Has();
        _steady.Has();
    }

    /// <summary>Returns the kernel's name for the device.</summary>
    private string Plug(string socket)
    {
        Action<string>[] kinds =
        [
            name => lab.Usb.Stick(name),
            name => lab.Usb.Keyboard(name),
            lab.Usb.Mouse,
            lab.Usb.Speaker,
        ];
        int kind = _random.Next(kinds.Length);
        kinds[kind](socket);
        return $"{(kind == 0 ? 2 : 1)}-{socket}";
    }

    /// <summary>Each has one configuration, as only then can the kernel confirm a claim with no guest.</summary>
    private MadeUpDevice PlugOddDevice(int round)
    {
        (string Kind, Shape Shape, Habit Habit)[] kinds =
        [
            ("forgetful devices", Shapes.Receiver, Habit.ForgetsItsConfiguration),
            ("pads that leave", Shapes.Keyboard, Habit.LeavesWithItsDriver),
            ("cameras", Shapes.FastCamera, Habit.None),
            ("modems", Shapes.Modem, Habit.None),
            ("serial bridges", Shapes.SerialBridge, Habit.None),
        ];
        var (kind, shape, habit) = kinds[_random.Next(kinds.Length)];
        _mishaps.Add(kind);
        return lab.Usb.MadeUp(1 + round % 4, shape, habit);
    }

    private void Mishap(int round)
    {
        switch (_random.Next(16))
        {
            case 0:
                _mishaps.Add("VM kills");
                _mortal.Kill();
                _mortal.Start();
                break;
            case 1 or 2 when round <= Rounds / 2:
                _mishaps.Add("daemon kills");
                int daemon = lab.DaemonPid;
                lab.Run($"kill -KILL {daemon}");
                lab.Await("the daemon is back", () =>
                    lab.DaemonPid != daemon && lab.Try("systemctl is-active hotpluggerd").Status == 0
                );
                break;
            case 3 or 4:
                _mishaps.Add("reloads");
                lab.Reload(Config());
                break;
        }
    }

    /// <summary>What can befall a device in a VM. Each must end with the device usable, and never be called attached before.</summary>
    /// <param name="hasMadeUpDevice">The lab cannot sleep with one.</param>
    private void Disturb(string[] devices, bool hasMadeUpDevice)
    {
        string device = devices[_random.Next(devices.Length)];
        CheckAttached(devices);
        switch (_random.Next(12))
        {
            case 0 when !hasMadeUpDevice:
                _mishaps.Add("sleeps");
                lab.Sleep();
                break;
            case 5 when !hasMadeUpDevice:
                _mishaps.Add("sleeps past systemd");
                lab.SleepPastSystemd();
                break;
            case 1 or 2:
                _mishaps.Add("resets");
                lab.Usb.Reset(device);
                break;
            case 3 or 4:
                _mishaps.Add("rivals");
                var rival = new Rival(lab, device);
                if (rival.HasClaimed)
                {
                    throw new LabException($"A program got {device} while a VM had it.");
                }

                // It goes on trying, and a reset gives it a chance.
                lab.Usb.Reset(device);
                CheckAttached(devices);
                rival.Stop();
                break;
            default:
                return;
        }

        CheckAttached(devices);
    }

    /// <summary>The first time that the daemon calls all of them attached, the kernel must agree.</summary>
    private void CheckAttached(string[] devices)
    {
        lab.Await("all are attached", devices.Length, () =>
            lab.Run("hotplugger status --json").Split("\"attached\"").Length - 1
        );
        string claimed = $"{_mortal.Claimed()} {_steady.Claimed()}";
        string expected = $"{devices[0]} {string.Join(' ', devices[1..].Order(StringComparer.Ordinal))}";
        if (claimed != expected)
        {
            throw new LabException(
                $"'{expected}' are called attached, but the VMs have claimed '{claimed}'.\n{lab.Diagnosis()}"
            );
        }
    }

    /// <summary>Private memory, as the lowest of five readings: garbage is no leak, and the daemon returns it after a second of quiet.</summary>
    private (int, double) Sample(int pid) =>
        (
            lab.Descriptors(pid),
            Enumerable.Range(0, 5).Min(_ => Footprint.Megabytes(lab.Run($"sleep 1; cat /proc/{pid}/status"), "RssAnon"))
        );
}
