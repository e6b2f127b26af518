using System.Buffers;
using System.Buffers.Binary;
using System.Text;

namespace Hotplugger.Vms.Libvirt;

/// <summary>A domain as libvirt's calls and events name it.</summary>
/// <param name="Id">-1 while it is not running.</param>
internal sealed record Domain(string Name, Guid Uuid, int Id);

/// <summary>Writes XDR: big-endian, in units of four bytes.</summary>
internal sealed class XdrWriter
{
    private readonly ArrayBufferWriter<byte> _bytes = new();

    public ReadOnlySpan<byte> Bytes => _bytes.WrittenSpan;

    public XdrWriter Int(int value)
    {
        BinaryPrimitives.WriteInt32BigEndian(_bytes.GetSpan(4), value);
        _bytes.Advance(4);
        return this;
    }

    public XdrWriter Raw(ReadOnlySpan<byte> bytes)
    {
        _bytes.Write(bytes);
        _bytes.Write(new byte[-bytes.Length & 3]);
        return this;
    }

    public XdrWriter Text(string text) => Int(Encoding.UTF8.GetByteCount(text)).Raw(Encoding.UTF8.GetBytes(text));

    public XdrWriter Domain(Domain domain) =>
        Text(domain.Name).Raw(domain.Uuid.ToByteArray(bigEndian: true)).Int(domain.Id);
}

/// <summary>Reads XDR, and throws <see cref="GarbageException"/> at anything that overruns the message.</summary>
internal sealed class XdrReader(ReadOnlyMemory<byte> bytes)
{
    private ReadOnlyMemory<byte> _rest = bytes;

    public int Int() => BinaryPrimitives.ReadInt32BigEndian(Take(4));

    public string Text() => Encoding.UTF8.GetString(Take(Int()));

    public byte[] Bytes() => Take(Int()).ToArray();

    public Domain Domain() => new(Text(), new Guid(Take(16), bigEndian: true), Int());

    public List<T> List<T>(Func<T> item)
    {
        var items = new List<T>();
        for (int left = Int(); left > 0; left--)
        {
            items.Add(item());
        }

        return items;
    }

    private ReadOnlySpan<byte> Take(int length)
    {
        int padding = -length & 3;
        if (length < 0 || length > _rest.Length - padding)
        {
            throw new GarbageException("a message that ends too early");
        }

        var taken = _rest.Span[..length];
        _rest = _rest[(length + padding)..];
        return taken;
    }
}
