using System.Net.Sockets;
using System.Text;
using Hotplugger.Config;
using Hotplugger.Hotkey;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Control.Switching;

/// <summary>
/// The daemon's end of one bus's hotkey reader: a file that says what to watch, and a socket on which the reader asks
/// for the next switch or for a read. The reader runs while that file is there.
/// </summary>
internal sealed class ReaderLink : IDisposable
{
    private const string Prefix = "hotkey-";

    private readonly Socket _listener = new(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
    private readonly int _bus;
    private readonly Action _changed;
    private string? _list;
    private int _connections;

    /// <param name="asked">Gets the device and the endpoint to read on, or zeros for a chord.</param>
    /// <param name="changed">Is called when a reader connects or ends.</param>
    public ReaderLink(int bus, Action<byte, byte> asked, Action changed)
    {
        _bus = bus;
        _changed = changed;
        File.Delete(SocketPath);
        _listener.Bind(new UnixDomainSocketEndPoint(SocketPath));

        // The reader has no rights, so a helper of its unit connects for it, as root.
        File.SetUnixFileMode(SocketPath, FileSwap.OwnerOnly);
        _listener.Listen();
        _ = AcceptAsync(asked);
    }

    /// <summary>A reader goes on listening to a bus that has gone, also when another takes its number.</summary>
    public DeviceKey? RootHub { get; init; }

    public bool IsConnected => Volatile.Read(ref _connections) > 0;

    private string ListPath => $"{ControlSocket.Folder}/{Prefix}{_bus}.json";

    private string SocketPath => SocketOf(_bus);

    public static string SocketOf(int bus) => $"{ControlSocket.Folder}/{Prefix}{bus}.socket";

    public static string UnitOf(int bus) => $"hotplugger-hotkey@{bus}.service";

    /// <summary>Ends the readers of a daemon that was killed.</summary>
    public static void RemoveLeftovers()
    {
        foreach (string name in Files.Names(ControlSocket.Folder))
        {
            if (name.StartsWith(Prefix, StringComparison.Ordinal))
            {
                File.Delete($"{ControlSocket.Folder}/{name}");
            }
        }
    }

    public void Tell(WatchList list)
    {
        string text = Json.Format(list, WatchListJson.Default.WatchList);
        if (text == _list)
        {
            return;
        }

        // It holds nothing that sysfs does not show to everyone.
        FileSwap.Write(
            ListPath,
            Encoding.UTF8.GetBytes(text),
            FileSwap.OwnerOnly | UnixFileMode.GroupRead | UnixFileMode.OtherRead
        );
        _list = text;
    }

    /// <summary>Returns what went wrong, or null.</summary>
    public async Task<string?> StartAsync(CancellationToken stop)
    {
        // It fails for a unit that is not loaded, which has no failures to forget.
        await RunSystemctlAsync(["--quiet", "reset-failed", UnitOf(_bus)], stop);

        // The unit comes after ours, so to wait for it during our own start would never end.
        return await RunSystemctlAsync(["--no-block", "restart", UnitOf(_bus)], stop);
    }

    private static async Task<string?> RunSystemctlAsync(string[] arguments, CancellationToken stop)
    {
        var result = await Processes.RunAsync(["systemctl", .. arguments], TimeSpan.FromSeconds(90)).WaitAsync(stop);
        return result.Problem is null ? null : $"systemctl says: {result.Problem}";
    }

    public void Dispose()
    {
        File.Delete(ListPath);
        _listener.Dispose();
        File.Delete(SocketPath);
    }

    private async Task AcceptAsync(Action<byte, byte> asked)
    {
        try
        {
            while (true)
            {
                _ = ListenAsync(await _listener.AcceptAsync(), asked);
            }
        }
        catch (Exception e) when (e is SocketException or ObjectDisposedException)
        {
            // The link was disposed.
        }
    }

    private async Task ListenAsync(Socket reader, Action<byte, byte> asked)
    {
        Interlocked.Increment(ref _connections);
        _changed();
        try
        {
            await using var stream = new NetworkStream(reader);
            byte[] message = new byte[2];
            while (true)
            {
                await stream.ReadExactlyAsync(message);
                asked(message[0], message[1]);
            }
        }
        catch (IOException)
        {
            // The reader has died, and systemd starts it again.
        }
        finally
        {
            reader.Dispose();
            Interlocked.Decrement(ref _connections);
            _changed();
        }
    }
}
