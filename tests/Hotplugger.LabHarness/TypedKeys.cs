namespace Hotplugger.LabHarness;

/// <summary>What is typed on the console of the host or of a guest, on whichever keyboards that has over time.</summary>
internal sealed class TypedKeys
{
    private const string CopyConsole = "(stty raw -echo; exec cat) </dev/tty1";

    private readonly LabHost _lab;
    private readonly string _file;
    private int _start;

    private TypedKeys(LabHost lab, string name, string file)
    {
        _lab = lab;
        _file = file;
        Name = name;
        Clear();
    }

    public string Name { get; }

    /// <summary>Since the last <see cref="Clear"/>.</summary>
    public string Text => _lab.Run($"tail -c +{_start + 1} {_file}");

    public static TypedKeys OnHost(LabHost lab)
    {
        const string File = "/run/typed";
        lab.Finally($"systemctl stop typed; rm {File}");
        lab.Run(
            $"systemctl stop getty@tty1; : >{File}; systemd-run -q --collect -u typed sh -c '{CopyConsole} >>{File}'"
        );
        return new TypedKeys(lab, "host", File);
    }

    /// <summary>They come out of its serial port, so clear this after any command to the guest.</summary>
    public static TypedKeys In(LabHost lab, LinuxGuest guest)
    {
        guest.Run($"{CopyConsole} >/dev/ttyS0 2>&1 & true");
        return new TypedKeys(lab, guest.Vm.Name, $"{guest.Serial}.out");
    }

    public void Clear() => _start = int.Parse(_lab.Run($"stat -c %s {_file}"));

    /// <summary>More than once, as its system may still be setting the keyboard up.</summary>
    public void PressUntilItArrives(char key)
    {
        const int Patience = 200;
        _lab.Await($"'{key}' reaches {Name}", PressAndLook, Patience);

        bool PressAndLook()
        {
            _lab.Usb.Press($"{key}");
            Thread.Sleep(300);
            return Text.Contains(key);
        }
    }

    public void MustLack(char key)
    {
        if (Text.Contains(key))
        {
            throw new LabException($"'{key}' has reached {Name} too.\n{_lab.Diagnosis()}");
        }
    }
}
