using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>
/// Stdin, stdout or stderr, with nothing but read and write. The framework's Console switches a terminal
/// to keypad mode and leaves it so.
/// </summary>
internal sealed unsafe class StandardStream(int descriptor) : Stream
{
    public static TextReader In { get; } = new StreamReader(new StandardStream(0));

    public static TextWriter Out { get; } = Writer(1);

    public static TextWriter Error { get; } = Writer(2);

    /// <summary>What happens when nobody reads any more. The runtime ignores SIGPIPE, which also keeps a socket from raising it.</summary>
    public static Action? OnBrokenPipe { get; set; }

    public override bool CanRead => true;

    public override bool CanWrite => true;

    public override bool CanSeek => false;

    public override long Length => throw new NotSupportedException();

    public override long Position
    {
        get => throw new NotSupportedException();
        set => throw new NotSupportedException();
    }

    /// <summary>False if nobody reads it any more.</summary>
    public static bool TryWrite(int to, byte first, byte second)
    {
        byte* pair = stackalloc byte[] { first, second };
        return write(to, pair, 2) == 2;
    }

    public override int Read(byte[] buffer, int offset, int count)
    {
        fixed (byte* start = buffer.AsSpan(offset, count))
        {
            while (true)
            {
                int length = (int)read(descriptor, start, count);
                if (length >= 0 || errno != EINTR)
                {
                    return Math.Max(0, length);
                }
            }
        }
    }

    public override void Write(byte[] buffer, int offset, int count)
    {
        var rest = buffer.AsSpan(offset, count);
        while (!rest.IsEmpty)
        {
            rest = rest[WriteSome(rest)..];
        }
    }

    public override void Flush()
    {
        // Nothing is held back.
    }

    public override long Seek(long offset, SeekOrigin origin) => throw new NotSupportedException();

    public override void SetLength(long value) => throw new NotSupportedException();

    private static TextWriter Writer(int descriptor) =>
        TextWriter.Synchronized(new StreamWriter(new StandardStream(descriptor)) { AutoFlush = true });

    /// <summary>Returns how many bytes are done with.</summary>
    private int WriteSome(ReadOnlySpan<byte> bytes)
    {
        fixed (byte* start = bytes)
        {
            int written = (int)write(descriptor, start, bytes.Length);
            if (written >= 0)
            {
                return written;
            }
        }

        int error = errno;
        if (error == EAGAIN || error == EINTR)
        {
            var writable = new Tmds.Linux.pollfd { fd = descriptor, events = POLLOUT };
            _ = poll(&writable, 1, -1);
            return 0;
        }

        if (error == EPIPE)
        {
            OnBrokenPipe?.Invoke();
        }

        // With nobody left to read, the text is dropped.
        return error == EPIPE ? bytes.Length : throw new IOException(Files.Describe(error));
    }
}
