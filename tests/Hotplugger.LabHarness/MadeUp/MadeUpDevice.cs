using System.Net;
using System.Net.Sockets;

namespace Hotplugger.LabHarness;

/// <summary>
/// A device with any descriptors and any habit. It runs in this process, and reaches the lab's usbip controller
/// through the emulator's network, which ends on our loopback. The lab cannot sleep while one is plugged in.
/// </summary>
internal sealed class MadeUpDevice : IDisposable
{
    /// <summary>The controller has two buses of 15 ports. They follow those of the lab's own sockets.</summary>
    public const string AllPorts = "usb3, usb4";

    /// <summary>
    /// Runs in the lab. Each connection is one plug, which begins when the device sends its speed. The
    /// kernel refuses a port until it has noticed the last unplug.
    /// </summary>
    private const string Cable = """
        use Socket qw(:all);
        ($tcp, $port) = @ARGV;
        while (1) {
            socket WIRE, AF_INET, SOCK_STREAM, 0;
            setsockopt WIRE, IPPROTO_TCP, TCP_NODELAY, 1;
            connect WIRE, pack_sockaddr_in $tcp, inet_aton "10.0.2.2" or exit;
            sysread WIRE, $speed, 1 or exit;
            open ATTACH, ">", "/sys/devices/platform/vhci_hcd.0/attach" or die $!;
            for (1 .. 200) {
                last if syswrite ATTACH, join " ", $port, fileno WIRE, 65538, ord $speed;
                select undef, undef, undef, 0.05;
            }
            close WIRE;
        }
        """;

    private static readonly TimeSpan TimeAway = TimeSpan.FromMilliseconds(700);

    private readonly TcpListener _listener = new(IPAddress.Loopback, port: 0);
    private readonly Shape _shape;
    private readonly Habit _habit;
    private volatile UsbipResponder? _responder;
    private volatile bool _isPulled;
    private volatile bool _comesBack;
    private int _plugs;

    /// <param name="port">Of the usbip controller, from 1.</param>
    public MadeUpDevice(LabHost lab, int port, Shape shape, Habit habit)
    {
        _shape = shape;
        _habit = habit;
        Name = shape.Speed == Speed.Super ? $"4-{port}" : $"3-{port}";
        _listener.Start();
        new Thread(Live) { IsBackground = true }.Start();
        lab.Run(
            $"perl -e {LabHost.Quote(Cable)} {((IPEndPoint)_listener.LocalEndpoint).Port} {port - 1} &>/dev/null &"
        );
    }

    /// <summary>The kernel's.</summary>
    public string Name { get; }

    /// <summary>How often it has connected.</summary>
    public int Plugs => Volatile.Read(ref _plugs);

    /// <summary>Whether a keyboard has been told to send the simple reports that firmware reads.</summary>
    public bool IsInBootProtocol => _responder?.IsInBootProtocol == true;

    /// <summary>Presses and releases the A of a keyboard.</summary>
    public void PressKey() => _responder?.Report([0, 0, 4, 0, 0, 0, 0, 0], new byte[8]);

    /// <summary>Sends reports, given in hex. False if nobody reads from it.</summary>
    public bool TrySend(params string[] reports) =>
        _responder?.Report([.. reports.Select(Convert.FromHexString)]) == true;

    /// <summary>Drops off the bus for a moment, as with a loose cable.</summary>
    public void Reconnect()
    {
        _comesBack = true;
        _responder?.Dispose();
    }

    public void Dispose()
    {
        _isPulled = true;
        _listener.Dispose();
        _responder?.Dispose();
    }

    private void Live()
    {
        try
        {
            while (ServeOnePlug())
            {
                Thread.Sleep(TimeAway);
            }
        }
        catch (Exception e) when (e is SocketException or InvalidOperationException or IOException)
        {
            // It was pulled between two plugs.
        }
    }

    /// <summary>Returns whether another follows.</summary>
    private bool ServeOnePlug()
    {
        var socket = _listener.AcceptSocket();
        socket.NoDelay = true;
        using var responder = new UsbipResponder(socket, new Firmware(_shape, _habit));
        _responder = responder;
        _comesBack = false;
        if (_isPulled)
        {
            return false;
        }
        Interlocked.Increment(ref _plugs);
        socket.Send([(byte)_shape.Speed]);
        bool hasLeftByItself = responder.Run();
        return !_isPulled && (hasLeftByItself || _comesBack);
    }
}
