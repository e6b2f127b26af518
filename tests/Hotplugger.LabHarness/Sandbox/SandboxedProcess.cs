using System.Collections.Concurrent;
using System.Diagnostics;
using System.Runtime.InteropServices;
using System.Text;

namespace Hotplugger.LabHarness;

/// <summary>
/// The product in user, mount and network namespaces of its own, where a <see cref="GeneratedHost"/> stands
/// in for /sys, /dev, /run and /var/lib. No real uevent gets in, and no made-up one gets out.
/// </summary>
internal sealed class SandboxedProcess : IDisposable
{
    /// <summary>The product as it was built beside the running tests.</summary>
    public static readonly string BuiltExecutable = Path.Combine(AppContext.BaseDirectory, "hotplugger");

    private const int RecordSize = 256;

    private readonly Process _process;
    private readonly GeneratedHost _host;
    private readonly ConcurrentQueue<string> _lines = [];
    private readonly ConcurrentQueue<string> _dataLines = [];

    public SandboxedProcess(GeneratedHost host, string executable, string calledAs, params string[] arguments)
    {
        const string Script = """
            cd "$1"; shift
            for node in null urandom; do touch dev/$node; mount --bind /dev/$node dev/$node; done
            for folder in sys run dev; do mount -n --rbind $folder /$folder; done
            mount -n --bind lib /var/lib
            exec -a "$@"
            """;
        var start = new ProcessStartInfo(
            "unshare",
            ["-Urnm", "bash", "-ec", Script, "-", host.Root, calledAs, executable, .. arguments]
        )
        {
            RedirectStandardError = true,
            RedirectStandardOutput = true,
            Environment =
            {
                ["DOTNET_ROOT"] = Path.GetFullPath("../../..", RuntimeEnvironment.GetRuntimeDirectory()),
                ["NOTIFY_SOCKET"] = null,
                ["RUNTIME_DIRECTORY"] = null,
            },
        };
        _host = host;
        _process = new Process { StartInfo = start };
        _process.OutputDataReceived += (_, line) => _dataLines.Enqueue(line.Data ?? "");
        _process.OutputDataReceived += Collect;
        _process.ErrorDataReceived += Collect;
        _process.Start();
        _process.BeginOutputReadLine();
        _process.BeginErrorReadLine();

        void Collect(object sender, DataReceivedEventArgs line) => _lines.Enqueue(line.Data ?? "");
    }

    public int Pid => _process.Id;

    public string Output => string.Join('\n', _lines);

    /// <summary>Its stdout alone.</summary>
    public string Data => string.Join('\n', _dataLines).Trim();

    public void AwaitOutput(string text)
    {
        if (!SpinWait.SpinUntil(() => Output.Contains(text), TimeSpan.FromSeconds(60)))
        {
            throw new LabException($"No \"{text}\" in:\n{Output}");
        }
    }

    public string Uevent(string action, string device) =>
        Uevent(action, _host.DevPath(device), "SUBSYSTEM=usb\0DEVTYPE=usb_device");

    public static string Uevent(string action, string devPath, string variables) =>
        $"{action}@{devPath}\0ACTION={action}\0DEVPATH={devPath}\0{variables}\0";

    /// <summary>Has the kernel broadcast these as its own, which it does for the owner of a network namespace.</summary>
    public void SendAsKernel(params IEnumerable<string> uevents)
    {
        // A netlink header: length, the first type that is no control message, and NLM_F_REQUEST.
        byte[] header = [.. BitConverter.GetBytes(RecordSize), 16, 0, 1, 0, .. new byte[8]];
        Send(group: 0, uevents.Select(uevent => (byte[])[.. header, .. Encoding.ASCII.GetBytes(uevent)]));
    }

    public void SendAsProgram(string uevent) => Send(group: 1, [Encoding.ASCII.GetBytes(uevent)]);

    public void Signal(string signal) => Tool.Run("sh", "-c", $"kill -{signal} {Pid}");

    public int AwaitExit()
    {
        if (!_process.WaitForExit(TimeSpan.FromSeconds(60)))
        {
            throw new LabException($"It did not end:\n{Output}");
        }

        _process.WaitForExit();
        return _process.ExitCode;
    }

    public void Dispose()
    {
        _process.Kill();
        _process.WaitForExit();
        _process.Dispose();
    }

    private void Send(int group, IEnumerable<byte[]> datagrams)
    {
        if (new FileInfo($"/proc/{Pid}/ns/net").LinkTarget == new FileInfo("/proc/self/ns/net").LinkTarget)
        {
            throw new LabException("The sandbox is not up yet.");
        }

        string records = $"{_host.Root}/uevents";
        File.WriteAllBytes(
            records,
            [.. datagrams.SelectMany(datagram => datagram.Concat(new byte[RecordSize - datagram.Length]))]
        );
        Tool.Run(
            "nsenter",
            "-t",
            $"{Pid}",
            "-U",
            "-n",
            "--preserve-credentials",
            "socat",
            "-u",
            $"-b{RecordSize}",
            $"OPEN:{records}",
            $"SOCKET-SENDTO:16:2:15:x0000000000000{group}000000"
        );
    }
}
