using Hotplugger.Linux;

namespace Hotplugger.Usb;

/// <summary>Gets a HID interface's report descriptor, which says where its keys are and holds none.</summary>
internal sealed class ReportDescriptors(Sysfs sysfs)
{
    /// <summary>Linux's own limit.</summary>
    public const ushort MaxLength = 4096;

    public List<HidInterface> InterfacesOf(DeviceKey device) =>
        Descriptors.HidInterfaces(Files.Read($"{sysfs.Folder(device.Port)}/descriptors", out _) ?? []);

    /// <summary>Null while neither usbhid nor that QEMU has the interface.</summary>
    public byte[]? Read(DeviceKey device, HidInterface hid, int? qemu)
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

    /// <summary>The kernel passes a request on only for the open file that has claimed the interface.</summary>
    private static byte[]? AskThrough(int qemu, DeviceKey device, HidInterface hid)
    {
        foreach (var opener in OpenFiles.In(qemu, device.Node))
        {
            using var node = Processes.BorrowDescriptor(qemu, opener.Number);
            bool isThatNode = node is not null && OpenFiles.NodeOf(Files.PathOf(node)) == device.Node;
            ushort length = Math.Min(hid.ReportDescriptorLength, MaxLength);
            if (node is not null && isThatNode && Usbfs.AskReportDescriptor(node, hid.Number, length) is { } answer)
            {
                return answer;
            }
        }

        return null;
    }
}
