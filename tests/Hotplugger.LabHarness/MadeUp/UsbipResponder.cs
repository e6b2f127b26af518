using System.Buffers.Binary;
using System.Net.Sockets;

namespace Hotplugger.LabHarness;

/// <summary>The device's end of one usbip connection. To close the connection is to pull the plug.</summary>
internal sealed class UsbipResponder(Socket socket, Firmware firmware) : IDisposable
{
    private const int HeaderSize = 48;
    private const int Submit = 1;
    private const int Submitted = 3;
    private const int Unlinked = 4;
    private const int Stall = -32;
    private const int Cancelled = -104;

    private readonly NetworkStream _stream = new(socket, ownsSocket: true);
    private readonly Lock _gate = new();

    /// <summary>The reads that the device has had nothing for yet, oldest first.</summary>
    private readonly List<Read> _waiting = [];
    private readonly Queue<byte[]> _reports = [];

    public bool IsInBootProtocol => firmware.IsInBootProtocol;

    /// <summary>Serves until the connection ends. Returns true if the device itself chose to disconnect.</summary>
    public bool Run()
    {
        try
        {
            while (ServeOne()) { }
            return true;
        }
        catch (Exception e) when (e is IOException or ObjectDisposedException)
        {
            return false;
        }
    }

    /// <summary>Sends these from endpoint 1. False if nobody reads from it.</summary>
    public bool Report(params byte[][] reports)
    {
        lock (_gate)
        {
            if (_reports.Count > 0 || !_waiting.Exists(read => read.Endpoint == 1))
            {
                return false;
            }

            Array.ForEach(reports, _reports.Enqueue);
            SendReports();
            return true;
        }
    }

    public void Dispose() => _stream.Dispose();

    private static int Field(byte[] header, int offset) => BinaryPrimitives.ReadInt32BigEndian(header.AsSpan(offset));

    private bool ServeOne()
    {
        byte[] header = Receive(HeaderSize);
        int sequence = Field(header, 4);
        if (Field(header, 0) != Submit)
        {
            return Unlink(sequence, victim: Field(header, 20));
        }

        bool isRead = Field(header, 12) == 1;
        int endpoint = Field(header, 16);
        int length = Field(header, 24);
        int isochronousPackets = Math.Max(0, Field(header, 32));
        Receive((isRead ? 0 : length) + 16 * isochronousPackets);
        lock (_gate)
        {
            if (endpoint == 0 && firmware.Answer(header.AsSpan(40)) is var answer && (isRead || answer is null))
            {
                byte[] data = [.. (answer ?? []).Take(length)];
                Send(Submitted, sequence, answer is null ? Stall : 0, data.Length, data);
            }
            else if (isRead || isochronousPackets > 0)
            {
                _waiting.Add(new Read(sequence, endpoint));
                SendReports();
            }
            else
            {
                Send(Submitted, sequence, status: 0, length, []);
            }
        }
        return true;
    }

    /// <summary>Returns whether the device stays connected.</summary>
    private bool Unlink(int sequence, int victim)
    {
        lock (_gate)
        {
            bool wasWaiting = _waiting.RemoveAll(read => read.Sequence == victim) > 0;
            Send(Unlinked, sequence, wasWaiting ? Cancelled : 0, length: 0, []);
            return !wasWaiting || firmware.Habit != Habit.LeavesWithItsDriver;
        }
    }

    private void SendReports()
    {
        while (_waiting.Find(read => read.Endpoint == 1) is { } read && _reports.TryDequeue(out byte[]? report))
        {
            _waiting.Remove(read);
            Send(Submitted, read.Sequence, status: 0, report.Length, report);
        }
    }

    private byte[] Receive(int length)
    {
        byte[] bytes = new byte[length];
        _stream.ReadExactly(bytes);
        return bytes;
    }

    private void Send(int command, int sequence, int status, int length, byte[] data)
    {
        byte[] header = new byte[HeaderSize];
        BinaryPrimitives.WriteInt32BigEndian(header, command);
        BinaryPrimitives.WriteInt32BigEndian(header.AsSpan(4), sequence);
        BinaryPrimitives.WriteInt32BigEndian(header.AsSpan(20), status);
        BinaryPrimitives.WriteInt32BigEndian(header.AsSpan(24), length);
        _stream.Write([.. header, .. data]);
    }

    private sealed record Read(int Sequence, int Endpoint);
}
