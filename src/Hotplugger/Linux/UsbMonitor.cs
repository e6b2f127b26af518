using System.Buffers.Binary;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>The start or the end of one transfer. It points into the kernel's ring, and is valid until its batch is given back.</summary>
internal readonly ref struct UsbTransfer(ReadOnlySpan<byte> bytes)
{
    public const int HeaderSize = 64;

    private readonly ReadOnlySpan<byte> _bytes = bytes;

    /// <summary>The same at its start and at its end.</summary>
    public long Id => BinaryPrimitives.ReadInt64LittleEndian(_bytes);

    /// <summary>By the date, as the kernel has no other clock for it.</summary>
    public DateTimeOffset Time =>
        DateTimeOffset
            .FromUnixTimeSeconds(BinaryPrimitives.ReadInt64LittleEndian(_bytes[16..]))
            .AddMicroseconds(BinaryPrimitives.ReadInt32LittleEndian(_bytes[24..]));

    /// <summary>How much of the ring it takes.</summary>
    public int Size =>
        (2 * HeaderSize - 1 + BinaryPrimitives.ReadInt32LittleEndian(_bytes[36..])) / HeaderSize * HeaderSize;

    public bool IsStart => _bytes[8] == 'S';

    public bool IsEnd => _bytes[8] == 'C';

    public bool IsInterrupt => _bytes[9] == 1;

    public bool IsControl => _bytes[9] == 2;

    public byte Endpoint => _bytes[10];

    public byte Device => _bytes[11];

    public bool HasSucceeded => BinaryPrimitives.ReadInt32LittleEndian(_bytes[28..]) == 0;

    /// <summary>The request of a control transfer, at its start.</summary>
    public ReadOnlySpan<byte> Setup => _bytes.Slice(40, 8);

    public ReadOnlySpan<byte> Data => _bytes.Slice(HeaderSize, BinaryPrimitives.ReadInt32LittleEndian(_bytes[36..]));
}

/// <summary>An open usbmon node. Its ring is mapped, so the data of a transfer is not read unless it is asked for.</summary>
internal sealed unsafe class UsbMonitor
{
    public const int LargestRing = 1200 * 1024;

    private const int BatchSize = LargestRing / UsbTransfer.HeaderSize;
    private const uint FlushCall = 0x9208;
    private const uint SetRingSizeCall = 0x9204;
    private const uint FetchCall = 0xc0109207;
    private const uint CountCall = 0x80089203;

    private readonly int _descriptor;
    private readonly int _bell = Native.eventfd(0, O_CLOEXEC);
    private readonly byte* _ring;
    private readonly uint[] _offsets = new uint[BatchSize];

    private UsbMonitor(int descriptor, byte* ring)
    {
        _descriptor = descriptor;
        _ring = ring;
    }

    public UsbTransfer this[int index] => new(new ReadOnlySpan<byte>(_ring, LargestRing)[(int)_offsets[index]..]);

    /// <exception cref="IOException">It is no usbmon node.</exception>
    public static UsbMonitor Open(int descriptor)
    {
        Check(ioctl(descriptor, (int)SetRingSizeCall, (void*)LargestRing));
        void* ring = mmap(null, LargestRing, PROT_READ, MAP_SHARED, descriptor, 0);
        Check((nint)ring == -1 ? -1 : 0);
        return new UsbMonitor(descriptor, (byte*)ring);
    }

    /// <summary>Ends the wait of this or the next <see cref="Fetch"/>. Any thread may call it.</summary>
    public void Interrupt()
    {
        long one = 1;
        write(_bell, &one, sizeof(long));
    }

    /// <summary>Returns how many events the ring holds, once it holds any or the time is up.</summary>
    public int Fetch(TimeSpan? limit)
    {
        var asked = stackalloc Tmds.Linux.pollfd[]
        {
            new() { fd = _descriptor, events = POLLIN },
            new() { fd = _bell, events = POLLIN },
        };
        if (poll(asked, 2, (int)Math.Ceiling(limit?.TotalMilliseconds ?? -1)) < 0 && errno != EINTR)
        {
            Check(-1);
        }

        if (asked[1].revents != 0)
        {
            long rings;
            read(_bell, &rings, sizeof(long));
        }

        if (asked[0].revents == 0)
        {
            return 0;
        }

        fixed (uint* offsets = _offsets)
        {
            var request = new FetchRequest((nint)offsets, BatchSize, Flush: 0);
            int result = ioctl(_descriptor, unchecked((int)FetchCall), &request);
            return result < 0 && errno == EINTR ? 0 : Check(result, request.Count);
        }
    }

    public void GiveBack(int count) => Check(ioctl(_descriptor, (int)FlushCall, (void*)count));

    /// <summary>Whether the ring has had no room for an event since the last call.</summary>
    public bool HasDropped()
    {
        int* counts = stackalloc int[2];
        Check(ioctl(_descriptor, unchecked((int)CountCall), counts));
        return counts[1] > 0;
    }

    private static int Check(int result, int value = 0) =>
        result >= 0 ? value : throw new IOException($"cannot read usbmon: {Files.Describe(errno)}");

    private readonly record struct FetchRequest(nint Offsets, int Count, int Flush);
}
