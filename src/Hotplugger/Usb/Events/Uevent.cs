using System.Text;

namespace Hotplugger.Usb.Events;

internal enum UeventAction
{
    Other,
    Add,
    Bind,
    Unbind,
    Remove,
}

/// <summary>A kernel event about a USB device or one of its interfaces. It only says where to look.</summary>
/// <param name="Port">The last device in DEVPATH, whose name is unique on the host.</param>
internal readonly record struct Uevent(UeventAction Action, UsbPort Port, bool IsInterface = false)
{
    /// <summary>Marks the events that we make for other programs. To heed them could start a loop.</summary>
    public const string OwnMark = "7c1f0e5a-b3d9-4c62-a8e4-f19b60d30000";

    /// <summary>Null for anything but a well-formed USB event that is not ours. Other subsystems' events allocate nothing.</summary>
    public static Uevent? Parse(ReadOnlySpan<byte> datagram)
    {
        if (!Value(datagram, "\0SUBSYSTEM="u8).SequenceEqual("usb"u8))
        {
            return null;
        }

        if (Ascii.Equals(Value(datagram, "\0SYNTH_UUID="u8), OwnMark))
        {
            return null;
        }

        var type = Value(datagram, "\0DEVTYPE="u8);
        bool isInterface = type.SequenceEqual("usb_interface"u8);
        if (!isInterface && !type.SequenceEqual("usb_device"u8))
        {
            return null;
        }

        var path = Value(datagram, "\0DEVPATH="u8);
        if (isInterface)
        {
            path = path[..Math.Max(0, path.LastIndexOf((byte)'/'))];
        }

        var name = path[(path.LastIndexOf((byte)'/') + 1)..];
        if (UsbPort.Parse(Encoding.ASCII.GetString(name)) is not { } port)
        {
            return null;
        }

        var action = Encoding.ASCII.GetString(Value(datagram, "\0ACTION="u8)) switch
        {
            "add" => UeventAction.Add,
            "bind" => UeventAction.Bind,
            "unbind" => UeventAction.Unbind,
            "remove" => UeventAction.Remove,
            _ => UeventAction.Other,
        };
        return new Uevent(action, port, isInterface);
    }

    private static ReadOnlySpan<byte> Value(ReadOnlySpan<byte> datagram, ReadOnlySpan<byte> key)
    {
        int start = datagram.IndexOf(key);
        if (start < 0)
        {
            return default;
        }

        var rest = datagram[(start + key.Length)..];
        int end = rest.IndexOf((byte)0);
        return end < 0 ? default : rest[..end];
    }
}
