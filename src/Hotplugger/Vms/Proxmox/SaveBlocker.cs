using System.Buffers.Binary;
using System.Text.Json.Nodes;
using Hotplugger.Linux;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>
/// Makes one QEMU refuse to save or migrate its memory, which Proxmox could not load again. It does so while it has a VDI
/// image open, even one that is empty and belongs to no disk. Builds that ignore that get a serial adapter with no cable,
/// which takes a guest port, and which the guest does not see. Its calls throw as the connection's do.
/// </summary>
/// <param name="folder">Where the image is written.</param>
/// <param name="obeysBlockers">See <see cref="ProxmoxBuild.ObeysBlockers"/>.</param>
internal sealed class SaveBlocker(string folder, bool obeysBlockers)
{
    /// <summary>QEMU's refusal quotes it, and it is all that we can say there. It may have 31 characters.</summary>
    public const string NodeName = "run-hotplugger-doctor-about-USB";

    private const string ImageName = "blocker.vdi";

    /// <summary>All VMs share one image.</summary>
    private static readonly Lock ImageGate = new();

    /// <summary>It needs no guest port, so it can be counted on for a device that has yet to be added.</summary>
    public bool IsDependable => obeysBlockers;

    /// <summary>Null until QEMU has been told, as an earlier daemon may have left one.</summary>
    public bool? IsSet { get; private set; }

    /// <summary>Why it could not be set at the last try.</summary>
    public string? Problem { get; private set; }

    public async Task SetAsync(bool isWanted, Qemu qemu, CancellationToken stop)
    {
        var qmp = qemu.Connection;
        if (isWanted == IsSet)
        {
            return;
        }

        // A command that is not answered may still be carried out.
        IsSet = null;
        Problem = null;
        if (isWanted)
        {
            Problem = obeysBlockers ? WriteImage() ?? await AddNodeAsync(qmp, stop) : await AddAdapterAsync(qemu, stop);
            IsSet = Problem is null;
        }
        else
        {
            await qmp.ExecuteAsync("blockdev-del", new() { ["node-name"] = NodeName }, stop);
            await qmp.ExecuteAsync("device_del", new() { ["id"] = NodeName }, stop);
            IsSet = false;
        }
    }

    private string ImagePath => $"{folder}/{ImageName}";

    /// <summary>The header of a dynamic image of no size, and a sector for its empty map of blocks.</summary>
    private static byte[] EmptyImage()
    {
        byte[] image = new byte[1024];
        Write(0x40, 0xbeda107f); // signature
        Write(0x44, 0x00010001); // version 1.1
        Write(0x48, 0x180); // size of the header
        Write(0x4c, 1); // dynamic
        Write(0x154, 512); // where the map starts
        Write(0x158, 1024); // where the data would start
        Write(0x168, 512); // size of a sector
        Write(0x178, 1024 * 1024); // size of a block
        Write(0x180, 1); // blocks in the map
        Write(0x200, 0xffffffff); // that block is not allocated
        return image;

        void Write(int offset, uint value) => BinaryPrimitives.WriteUInt32LittleEndian(image.AsSpan(offset), value);
    }

    private static async Task<string?> AddAdapterAsync(Qemu qemu, CancellationToken stop)
    {
        var qmp = qemu.Connection;
        var devices = await new QemuObjects(qmp, stop).ChildrenAsync(QemuObjects.WithIds);
        if (devices.Exists(device => device.Name == NodeName))
        {
            return null;
        }

        // This fails if it is there already. It is never removed, as it is in no saved state.
        var nowhere = new JsonObject { ["type"] = "null", ["data"] = new JsonObject() };
        await qmp.ExecuteAsync("chardev-add", new() { ["id"] = NodeName, ["backend"] = nowhere }, stop);
        foreach (var port in qemu.PortsBesideSpares().Reverse())
        {
            var adapter = new JsonObject
            {
                ["driver"] = "usb-serial",
                ["id"] = NodeName,
                ["chardev"] = NodeName,
                ["bus"] = port.Bus,
                ["port"] = port.Port.ToString(),
            };
            var reply = await qmp.AddDeviceAsync(adapter, stop);
            if (reply.Error is not { } error || !QemuErrors.IsPortTaken(error))
            {
                return reply.Error;
            }
        }

        return "it has no free USB port";
    }

    private string? WriteImage()
    {
        byte[] image = EmptyImage();
        lock (ImageGate)
        {
            try
            {
                if (Files.Read(ImagePath, out _)?.SequenceEqual(image) != true)
                {
                    File.WriteAllBytes(ImagePath, image);
                }

                return null;
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException)
            {
                return e.Message;
            }
        }
    }

    private async Task<string?> AddNodeAsync(QmpConnection qmp, CancellationToken stop)
    {
        var node = new JsonObject
        {
            ["driver"] = "vdi",
            ["node-name"] = NodeName,
            ["read-only"] = true,
            ["file"] = new JsonObject
            {
                ["driver"] = "file",
                ["filename"] = ImagePath,
                ["locking"] = "off",
            },
        };
        var reply = await qmp.ExecuteAsync("blockdev-add", node, stop);
        return reply.Error is { } error && !error.StartsWith("Duplicate", StringComparison.Ordinal) ? error : null;
    }
}
