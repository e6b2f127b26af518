using System.Runtime.InteropServices;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Usb;
using Hotplugger.Usb.Events;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli.Assigning;

/// <summary>A device that was plugged in, and the socket that it went into.</summary>
/// <param name="Covering">The ports whose naming covers it.</param>
internal sealed record Plug(UsbDevice Device, ChosenSocket Socket, IReadOnlyList<UsbPort> Covering)
{
    /// <summary>Whether its socket is the other's, or the other hangs below it.</summary>
    public bool Covers(Plug other) => other.Covering.Contains(Socket.Port) || other.Socket.Port == Socket.Port;
}

/// <summary>Follows plugs and unplugs until Ctrl-C, with no help from the daemon.</summary>
internal sealed class PlugWatcher(IUsbTree usb, Action<Plug> plugged, Action<Plug> unplugged)
{
    private readonly Dictionary<UsbPort, Plug> _present = [];

    /// <param name="listening">Called once no plug can be missed.</param>
    /// <returns>True after Ctrl-C; false if it was told to quit some other way.</returns>
    public async Task<bool> RunAsync(Action listening)
    {
        bool interrupted = false;
        using var stop = new CancellationTokenSource();
        using var interrupt = PosixSignalRegistration.Create(PosixSignal.SIGINT, End);
        using var terminate = PosixSignalRegistration.Create(PosixSignal.SIGTERM, End);
        using var quit = PosixSignalRegistration.Create(PosixSignal.SIGQUIT, End);
        var debouncer = new Debouncer(TimeProvider.System, port => Look(port, report: true));
        UeventListener.Start(debouncer.Post, debouncer.PostLoss);
        Look(null, report: false);
        listening();
        try
        {
            await debouncer.RunAsync(stop.Token);
        }
        catch (OperationCanceledException)
        {
            // Ctrl-C is how this is meant to end.
        }
        return interrupted;

        void End(PosixSignalContext signal)
        {
            signal.Cancel = true;
            interrupted = signal.Signal == PosixSignal.SIGINT;
            stop.Cancel();
        }
    }

    private void Look(UsbPort? where, bool report)
    {
        var topology = new Topology(usb);
        List<UsbPort> ports = where is { } one ? [one] : [.. usb.Occupied().Union(_present.Keys)];
        foreach (var port in ports)
        {
            var known = _present.GetValueOrDefault(port);
            var device = usb.Read(port, known?.Device).Device;
            if (device?.Key == known?.Device.Key)
            {
                continue;
            }

            if (_present.Remove(port, out var gone))
            {
                unplugged(gone);
            }

            if (device is null)
            {
                continue;
            }

            _present[port] = new Plug(device, ChosenSocket.Of(port, topology, device.Name), topology.Covering(port));
            if (report)
            {
                plugged(_present[port]);
            }
        }
    }
}
