using System.Text.RegularExpressions;
using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>A line with which the host mounts or unlocks a disk by itself.</summary>
/// <param name="Name">The disk's below /dev, with no escapes, such as "disk/by-label/my films".</param>
internal sealed record DiskListing(string File, int Line, string Name)
{
    public override string ToString() => $"{File}, line {Line}";
}

/// <summary>Reads which disks the host counts on, even while nothing has them open.</summary>
/// <param name="root">Of the file system.</param>
internal sealed partial class ListedDisks(string root = "")
{
    private const string Fstab = "/etc/fstab";
    private const string Crypttab = "/etc/crypttab";

    private static readonly string[] UnitFolders =
    [
        "/etc/systemd/system",
        "/run/systemd/system",
        "/run/systemd/transient",
        "/usr/local/lib/systemd/system",
        "/usr/lib/systemd/system",
    ];

    /// <summary>The names that udev gives a disk or a partition below /dev. Null until udev has read it.</summary>
    /// <param name="number">As "major:minor".</param>
    public List<string>? LinksOf(string? number)
    {
        string[]? record = Files.ReadText($"{root}/run/udev/data/b{number}")?.Split('\n');
        var links = record?.Where(line => line.StartsWith("S:", StringComparison.Ordinal));
        return links?.Select(line => Unescape(line[2..])).ToList();
    }

    public List<DiskListing> All(IEnumerable<Mount> mounts)
    {
        var automounts = mounts.Where(mount => mount.Type == "autofs").SelectMany(FilesBehind);
        return [.. automounts.Prepend(Crypttab).Prepend(Fstab).Distinct().SelectMany(In)];
    }

    /// <summary>Whether its file still lists that disk.</summary>
    public bool StillHas(DiskListing listing) => In(listing.File).Contains(listing);

    /// <summary>Whether it names one certain disk, which is not there.</summary>
    public bool IsAbsent(DiskListing listing) =>
        listing.Name.StartsWith("disk/by-", StringComparison.Ordinal) && VolumeOf(listing) is null;

    /// <summary>The disk or partition that its link leads to. udev makes the link before the record that <see cref="LinksOf"/> reads.</summary>
    public string? VolumeOf(DiskListing listing)
    {
        string folder = $"{root}/dev/{Path.GetDirectoryName(listing.Name)}";
        string? link = Array.Find(Files.Names(folder), name => Unescape(name) == Path.GetFileName(listing.Name));
        return link is null ? null : Files.LinkName($"{folder}/{link}");
    }

    /// <summary>Null for a source that is no disk.</summary>
    private static string? NameOf(string source) =>
        Unescape(source).Split('=', 2) switch
        {
            ["UUID" or "LABEL" or "PARTUUID" or "PARTLABEL" or "ID", var value] tag =>
                $"disk/by-{tag[0].ToLowerInvariant()}/{value.Trim('"', '\'')}",
            _ => source.StartsWith("/dev/", StringComparison.Ordinal) ? Unescape(source["/dev/".Length..]) : null,
        };

    /// <summary>fstab spells a character as \040, and udev as \x20.</summary>
    private static string Unescape(string text) => Escape().Replace(text, escape => $"{(char)CodeOf(escape.Value)}");

    private static byte CodeOf(string escape) =>
        escape[1] == 'x' ? Convert.ToByte(escape[2..], 16) : Convert.ToByte(escape[1..], 8);

    private static string? SourceIn(string file, string line)
    {
        string[] words = line.Split([' ', '\t'], StringSplitOptions.RemoveEmptyEntries);
        return file switch
        {
            Fstab => words.ElementAtOrDefault(0),
            Crypttab => words.ElementAtOrDefault(1),
            _ when file.EndsWith(".mount", StringComparison.Ordinal) => ValueOf("What", line),

            // A map of autofs has a colon before a local disk.
            _ => Array.Find(words, word => word.StartsWith(':'))?[1..],
        };
    }

    private static string? ValueOf(string key, string line) =>
        line.Split('=', 2, StringSplitOptions.TrimEntries) is [var left, var right] && left == key ? right : null;

    /// <summary>The source of autofs's own mount is its map. systemd has a unit for the folder.</summary>
    private IEnumerable<string> FilesBehind(Mount automount)
    {
        if (Path.IsPathRooted(automount.Source))
        {
            return [automount.Source];
        }

        var units = UnitFolders.SelectMany(folder => Files.Names(root + folder).Select(name => $"{folder}/{name}"));
        string wanted = $"{automount.Folder.Trim('/')}.mount";
        return units.Where(unit => Unescape(Path.GetFileName(unit).Replace('-', '/')) == wanted).Take(1);
    }

    private IEnumerable<DiskListing> In(string file)
    {
        string[] lines = (Files.ReadText(root + file) ?? "").Split('\n', StringSplitOptions.TrimEntries);
        foreach (var (index, line) in lines.Index())
        {
            if (!line.StartsWith('#') && SourceIn(file, line) is { } source && NameOf(source) is { } name)
            {
                yield return new DiskListing(file, index + 1, name);
            }
        }
    }

    [GeneratedRegex(@"\\([0-3][0-7]{2}|x[0-9a-f]{2})")]
    private static partial Regex Escape();
}
