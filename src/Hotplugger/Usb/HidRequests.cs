using System.Collections.Concurrent;
using Hotplugger.Linux;

namespace Hotplugger.Usb;

/// <summary>What the hotkey needs of a HID interface. None of it brings a key into this process.</summary>
internal sealed class HidRequests(Sysfs sysfs)
{
    /// <summary>Linux's own limit.</summary>
    public const ushort MaxLength = 4096;

    /// <summary>A guest that reads again is behind our read for this long at most.</summary>
    private static readonly TimeSpan LongestRead = TimeSpan.FromMilliseconds(200);

    private readonly ConcurrentDictionary<UsbPort, GuestTraffic> _traffic = [];

    public List<HidInterface> InterfacesOf(DeviceKey device) => Descriptors.HidInterfaces(RawDescriptors(device));

    /// <summary>Has the keyboard send one report, which usbmon shows. The kernel passes a request on only for the open file that has the claim.</summary>
    public void ReadForGuest(DeviceKey device, byte number, byte endpoint, int qemu, TimeSpan now)
    {
        var described = Descriptors.Endpoints(RawDescriptors(device)).Find(one => one.Address == endpoint);
        using var node = OpenFiles.In(qemu, device.Node).LastOrDefault()?.Borrow(device.Node);

        // To read on an interface that is free would claim it, perhaps in the middle of the guest's reset.
        if (
            node is not null
            && described is not null
            && sysfs.Interfaces(device.Port).Exists(one => one.Number == number && one.IsClaimed)
            && _traffic.GetOrAdd(device.Port, _ => new()).MayRead(sysfs.CountTransfers(device.Port), now)
        )
        {
            Usbfs.DiscardReport(node, endpoint, described.PacketSize, LongestRead);
        }
    }

    /// <summary>Null while neither usbhid nor that QEMU has the interface.</summary>
    public byte[]? ReadDescriptor(DeviceKey device, HidInterface hid, int? qemu)
    {
        var present = sysfs.Interfaces(device.Port).Find(one => one.Number == hid.Number);
        if (present is null || !sysfs.IsPresent(device))
        {
            return null;
        }

        // To ask on an interface that is free would claim it, perhaps just before QEMU does.
        if (present.IsClaimed)
        {
            return qemu is { } pid ? AskThrough(pid, device, hid) : null;
        }

        string folder = $"{sysfs.Folder(device.Port)}/{present.Name}";
        var copies = Files.Names(folder).Select(name => Files.Read($"{folder}/{name}/report_descriptor", out _));
        return copies.FirstOrDefault(bytes => bytes is { Length: > 0 });
    }

    private byte[] RawDescriptors(DeviceKey device) =>
        Files.Read($"{sysfs.Folder(device.Port)}/descriptors", out _) ?? [];

    private static byte[]? AskThrough(int qemu, DeviceKey device, HidInterface hid)
    {
        foreach (var opener in OpenFiles.In(qemu, device.Node))
        {
            using var node = opener.Borrow(device.Node);
            ushort length = Math.Min(hid.ReportDescriptorLength, MaxLength);
            if (node is not null && Usbfs.AskReportDescriptor(node, hid.Number, length) is { } answer)
            {
                return answer;
            }
        }

        return null;
    }
}
