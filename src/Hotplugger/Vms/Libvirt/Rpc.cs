using System.Buffers.Binary;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Libvirt;

/// <summary>The numbers of libvirt's remote protocol. Clients of any age rely on them, so they never change.</summary>
internal enum Procedure
{
    ConnectOpen = 1,
    GetXml = 14,
    LookUpByName = 23,
    LookUpByUuid = 24,
    Resume = 28,
    Suspend = 34,
    AuthList = 66,
    AuthPolkit = 70,
    PeekMemory = 104,
    AttachDevice = 160,
    DetachDevice = 161,
    GetJobInfo = 163,
    HasManagedSave = 183,
    CreateSnapshot = 185,
    GetSnapshotXml = 186,
    GetState = 212,
    Reset = 245,
    WakeUp = 267,
    ListDomains = 273,
    ListSnapshots = 274,
    RegisterForEvent = 316,
    LifecycleEvent = 318,
    DeviceRemovedEvent = 333,
    DeviceAddedEvent = 354,
    GetManagedSaveXml = 388,
    DefineManagedSaveXml = 389,
    DetachByAlias = 392,
}

internal sealed class LibvirtException(int code, string message) : Exception(PlainText.OfError(message))
{
    public const int Internal = 1;
    public const int OfSystem = 38;
    public const int NoSuchDomain = 42;
    public const int NotInThatState = 55;
    public const int TimedOut = 68;
    public const int NoSuchSnapshot = 72;

    public int Code => code;
}

/// <summary>One message from libvirt.</summary>
internal sealed record RpcMessage(Procedure Procedure, bool IsEvent, int Serial, bool IsError, XdrReader Body)
{
    /// <summary>The XML of a domain with hundreds of devices is a tenth of this.</summary>
    public const int MaxLength = 4 * 1024 * 1024;

    private const int Program = 0x20008086;
    private const int Version = 1;
    private const int HeaderLength = 28;
    private const int CallType = 0;
    private const int ReplyType = 1;
    private const int EventType = 2;

    /// <summary>As it came, in bytes.</summary>
    public int Length { get; private init; }

    public static byte[] Call(Procedure procedure, int serial, XdrWriter arguments) =>
        new XdrWriter()
            .Int(HeaderLength + arguments.Bytes.Length)
            .Int(Program)
            .Int(Version)
            .Int((int)procedure)
            .Int(CallType)
            .Int(serial)
            .Int(0)
            .Raw(arguments.Bytes)
            .Bytes.ToArray();

    /// <exception cref="IOException">The stream ended, or is not libvirt's.</exception>
    public static async Task<RpcMessage> ReadAsync(Stream stream)
    {
        byte[] prefix = new byte[4];
        await stream.ReadExactlyAsync(prefix);
        int length = BinaryPrimitives.ReadInt32BigEndian(prefix);
        if (length is < HeaderLength or > MaxLength)
        {
            throw new GarbageException("a message of an impossible length");
        }

        byte[] rest = new byte[length - prefix.Length];
        await stream.ReadExactlyAsync(rest);
        var reader = new XdrReader(rest);
        int program = reader.Int();
        int version = reader.Int();
        var procedure = (Procedure)reader.Int();
        int type = reader.Int();
        int serial = reader.Int();
        int status = reader.Int();
        if (program != Program || version != Version || type is not (ReplyType or EventType))
        {
            throw new GarbageException("a message of another protocol");
        }

        return new(procedure, type == EventType, serial, status != 0, reader) { Length = length };
    }

    /// <exception cref="LibvirtException">The call failed.</exception>
    public XdrReader Result()
    {
        if (!IsError)
        {
            return Body;
        }

        int code = Body.Int();
        _ = Body.Int(); // Which part of libvirt it comes from.
        bool hasMessage = Body.Int() != 0;
        throw new LibvirtException(code, hasMessage ? Body.Text() : $"error {code}");
    }

    /// <summary>The domain that an event is about, after the id of our registration.</summary>
    public Domain Subject()
    {
        Body.Int();
        return Body.Domain();
    }
}
