using Hotplugger.Linux;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Tests.Usb.Guards;

public sealed class ListedDiskTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    public ListedDiskTests() => Directory.CreateDirectory($"{_host.Root}/etc");

    [Theory]
    [InlineData("UUID=12AB-34CD /mnt vfat defaults", "disk/by-uuid/12AB-34CD")]
    [InlineData("  UUID=\"12ab\"\t/mnt\r", "disk/by-uuid/12ab")]
    [InlineData(@"LABEL=Mü\040films /mnt", "disk/by-label/Mü films")]
    [InlineData("PARTUUID=ab-01 /mnt", "disk/by-partuuid/ab-01")]
    [InlineData(@"/dev/disk/by-label/my\x20films /mnt", "disk/by-label/my films")]
    [InlineData("/dev/sdb1 /mnt", "sdb1")]
    [InlineData("#UUID=12ab /mnt", null)]
    [InlineData("nas:/films /mnt nfs", null)]
    public void A_line_of_fstab_names_a_disk_as_udev_does(string line, string? name)
    {
        _host.Write("etc/fstab", $"\n{line}\n");

        var listing = new ListedDisks(_host.Root).All([]).SingleOrDefault();

        Assert.Equal(name is null ? null : new DiskListing("/etc/fstab", 2, name), listing);
    }

    [Fact]
    public void A_map_of_autofs_counts_while_it_is_mounted()
    {
        _host.Write("etc/auto.usb", "backup -fstype=ext4 :/dev/disk/by-uuid/12ab\nfilms nas:/films");
        string table = _host.Write("mounts", "90 25 0:52 / /usb rw shared:60 - autofs /etc/auto.usb rw,fd=7");
        var listed = new ListedDisks(_host.Root);

        Assert.Equal([new("/etc/auto.usb", 1, "disk/by-uuid/12ab")], listed.All(Mount.All(table)));
        Assert.Empty(listed.All([]));
    }

    [Fact]
    public void Only_a_certain_disk_that_is_not_there_is_absent()
    {
        Directory.CreateDirectory($"{_host.Root}/dev/disk/by-label");
        File.CreateSymbolicLink($@"{_host.Root}/dev/disk/by-label/my\x20films", "../../sdb1");
        _host.Write("etc/fstab", "LABEL=my\\040films /a\nLABEL=backup /b\n/dev/sr0 /c");
        var listed = new ListedDisks(_host.Root);

        Assert.Equal([2], listed.All([]).Where(listed.IsAbsent).Select(listing => listing.Line));
        Assert.Equal(["sdb1", null, null], listed.All([]).Select(listed.VolumeOf));
    }

    public void Dispose() => _host.Dispose();
}
