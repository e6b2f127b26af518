using System.Diagnostics;

namespace Hotplugger.Tests;

/// <summary>A QEMU of the test's own, with firmware that only halts.</summary>
internal sealed class RealQemu : IDisposable
{
    private readonly Process _process;

    /// <param name="options">Of the QMP monitor, such as ",pretty=on".</param>
    public RealQemu(string socket, string hardware = "-device qemu-xhci,id=xhci", string options = "")
    {
        string firmware = $"{socket}.bin";
        File.WriteAllBytes(firmware, [.. Enumerable.Repeat((byte)0xf4, 65536)]);
        _process = Process.Start(
            "qemu-system-x86_64",
            $"-nodefaults -display none -m 16 -bios {firmware} {hardware} "
                + $"-chardev socket,id=qmp,path={socket},server=on,wait=off -mon chardev=qmp,mode=control{options}"
        );
    }

    public void Signal(string signal)
    {
        using var kill = Process.Start("sh", ["-c", $"kill -{signal} {_process.Id}"]);
        kill.WaitForExit();
    }

    public void Kill()
    {
        _process.Kill();
        _process.WaitForExit();
    }

    public void Dispose()
    {
        Kill();
        _process.Dispose();
    }
}
