using System.Diagnostics;
using System.Net.Sockets;
using System.Text;
using System.Text.Json.Nodes;

namespace Hotplugger.LabHarness;

internal readonly record struct ShellResult(int Status, string Output);

/// <summary>The emulated computer that the lab runs on, with a root shell and QEMU's monitor.</summary>
internal sealed class Machine : IDisposable
{
    /// <summary>The emulator keeps translated code by its address, so random addresses defeat it.</summary>
    private const string OptionsForSpeed =
        "quiet mitigations=off cryptomgr.notests tsc=reliable norandmaps init_on_alloc=0";

    /// <summary>
    /// On a busy host the emulated timer is late for the kernel's test of it, which can end in a panic.
    /// A panic ends the emulator, so that nobody waits for an answer.
    /// </summary>
    private const string OptionsForBusyHosts = "no_timer_check panic=-1";

    /// <summary>Longer than any wait that a command has of its own, so that the command can say what it missed.</summary>
    private static readonly TimeSpan CommandLimit = TimeSpan.FromSeconds(LinuxGuest.CommandSeconds + 60);

    private readonly DirectoryInfo _folder = Directory.CreateTempSubdirectory("hotplugger-lab-");
    private readonly Process _qemu;
    private readonly NetworkStream _agent;

    /// <summary>Commands are not written through it, as it may still hold a late answer.</summary>
    private readonly BufferedStream _answers;
    private int _lastCommand;

    private Machine(string image, IReadOnlyDictionary<string, string> files)
    {
        string share = _folder.CreateSubdirectory("share").FullName;
        File.Copy(Path.Combine(AppContext.BaseDirectory, "agent"), $"{share}/agent");
        foreach (var (name, path) in files)
        {
            SharedFiles.Copy(path, $"{share}/{name}");
        }

        using var listener = new Socket(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
        listener.Bind(new UnixDomainSocketEndPoint($"{_folder}/agent"));
        listener.Listen();

        // setpriv ends QEMU with the thread that started it, so no lab outlives a killed test run.
        var start = new ProcessStartInfo(
            "setpriv",
            [
                "--pdeathsig",
                "KILL",
                .. Computer(),
                "-smp",
                "2",
                "-m",
                "3072",
                "-nodefaults",
                "-no-reboot",
                "-display",
                "none",
                "-kernel",
                $"{image}/vmlinux",
                "-initrd",
                $"{image}/initrd",
                "-serial",
                $"file:{_folder}/console",
                "-append",
                $"console={(IsArm ? "ttyAMA0" : "ttyS0")} {OptionsForSpeed} {OptionsForBusyHosts}",
                "-drive",
                $"file={image}/host.img,format=raw,if=virtio,snapshot=on",
                "-device",
                "virtio-rng-pci",
                "-virtfs",
                $"local,path={share},mount_tag=share,security_model=none",
                "-device",
                "qemu-xhci,id=host,addr=0x14,p2=12,p3=12",
                "-device",
                "pcie-root-port,id=card,addr=0x1c",
                "-netdev",
                "user,id=cables,ipv6=off",
                "-device",
                "virtio-net-pci,netdev=cables,romfile=",
                "-audiodev",
                "none,id=sound",
                "-device",
                "virtio-serial",
                "-chardev",
                $"socket,id=agent,path={_folder}/agent",
                "-device",
                "virtserialport,chardev=agent,name=agent",
                "-qmp",
                "stdio",
            ]
        )
        {
            RedirectStandardInput = true,
            RedirectStandardOutput = true,
        };
        var started = new TaskCompletionSource<Process>();
        new Thread(() =>
        {
            var process = Process.Start(start) ?? throw new LabException("QEMU did not start.");
            started.SetResult(process);
            process.WaitForExit();
        })
        {
            IsBackground = true,
        }.Start();
        _qemu = started.Task.Result;

        Qmp("qmp_capabilities", []);
        var socket = listener.Accept();
        socket.ReceiveTimeout = (int)CommandLimit.TotalMilliseconds;
        _agent = new NetworkStream(socket, ownsSocket: true);
        _answers = new BufferedStream(_agent);
    }

    public static bool IsArm => File.ReadAllText($"{LabHost.Required("LAB_IMAGE")}/arch").Trim() == "arm64";

    /// <summary>The DEVPATH of its USB controller.</summary>
    public static string Controller =>
        IsArm ? "/devices/platform/4010000000.pcie/pci0000:00/0000:00:14.0" : "/devices/pci0000:00/0000:00:14.0";

    /// <summary>For files that go with the machine, such as the disks of its sticks.</summary>
    public string Folder => _folder.FullName;

    /// <summary>
    /// A boot that fails is reported and made once more. The emulator can miss a change to the kernel's code, and
    /// nothing of the product is in the lab yet.
    /// </summary>
    /// <param name="files">What the lab finds in /share: each file's name there, and its path here.</param>
    public static Machine Boot(string image, IReadOnlyDictionary<string, string> files)
    {
        try
        {
            return BootOnce(image, files);
        }
        catch (LabException e)
        {
            Console.Error.WriteLine($"{e.Message}\nBooting the lab once more.");
            return BootOnce(image, files);
        }
    }

    /// <summary>Runs a bash script as root, with <c>set -e</c>. The output includes stderr.</summary>
    public ShellResult Try(string script)
    {
        _agent.Write(Encoding.UTF8.GetBytes($"{++_lastCommand}\0{script}\0"));
        return AwaitAnswer(script);
    }

    public void Qmp(string command, JsonObject arguments)
    {
        _qemu.StandardInput.WriteLine(
            new JsonObject { ["execute"] = command, ["arguments"] = arguments }.ToJsonString()
        );
        while (
            JsonNode.Parse(_qemu.StandardOutput.ReadLine() ?? throw new LabException("The lab's QEMU has exited."))
                is { } message
        )
        {
            if (message["error"] is { } error)
            {
                throw new LabException($"{command} {arguments.ToJsonString()}: {error["desc"]}");
            }

            if (message["return"] is not null)
            {
                return;
            }
        }
    }

    public void Dispose()
    {
        _answers.Dispose();
        _agent.Dispose();
        _qemu.Kill();
        _qemu.WaitForExit();
        _folder.Delete(recursive: true);
    }

    private static Machine BootOnce(string image, IReadOnlyDictionary<string, string> files)
    {
        var machine = new Machine(image, files);
        try
        {
            machine.AwaitAnswer("the boot");
            return machine;
        }
        catch (LabException)
        {
            machine.Dispose();
            throw;
        }
    }

    private static string[] Computer()
    {
        if (IsArm)
        {
            return ["qemu-system-aarch64", "-machine", "virt", "-accel", "tcg,thread=multi", "-cpu", "cortex-a72"];
        }

        return HasKvm()
            ? ["qemu-system-x86_64", "-machine", "q35,sata=off,smbus=off", "-accel", "kvm", "-cpu", "host"]
            :
            [
                "qemu-system-x86_64",
                "-machine",
                "q35,sata=off,smbus=off",
                "-accel",
                "tcg,thread=multi",
                "-cpu",
                "Nehalem",
            ];
    }

    // Some sandboxes offer a /dev/kvm with no hardware behind it, which cannot boot an ordinary kernel.
    private static bool HasKvm()
    {
        if (!File.ReadAllText("/proc/cpuinfo").Split(' ').Any(flag => flag is "vmx" or "svm"))
        {
            return false;
        }

        using var test = Process.Start("test", ["-w", "/dev/kvm"]);
        test.WaitForExit();
        return test.ExitCode == 0;
    }

    private ShellResult AwaitAnswer(string what)
    {
        try
        {
            while (true)
            {
                var (id, status, output) = (ReadField(), ReadField(), ReadField());
                if (id == _lastCommand.ToString())
                {
                    return new(int.Parse(status), output);
                }
            }
        }
        catch (IOException)
        {
            throw new LabException(
                $"The lab did not finish: {what}\nIts console:\n{File.ReadAllText($"{_folder}/console")}"
            );
        }
    }

    private string ReadField()
    {
        var bytes = new List<byte>();
        for (int next = _answers.ReadByte(); next != 0; next = _answers.ReadByte())
        {
            if (next < 0)
            {
                throw new EndOfStreamException();
            }

            bytes.Add((byte)next);
        }

        return Encoding.UTF8.GetString([.. bytes]);
    }
}
