using System.Text;

namespace Hotplugger.Linux;

/// <summary>One line of the kernel's mount table.</summary>
internal sealed class Mount
{
    private const string Table = "/proc/self/mountinfo";

    private readonly string[] _fields;

    private Mount(string[] fields) => _fields = fields;

    /// <summary>As "major:minor".</summary>
    public string DeviceNumber => _fields[2];

    public string Folder => _fields[4].Replace(@"\040", " ");

    public string Type => _fields[^3];

    public string Source => _fields[^2];

    /// <summary>Those of the file system, such as "addr=192.0.2.1".</summary>
    public string[] Options => _fields[^1].Split(',');

    public static List<Mount> All(string table = Table)
    {
        var rows = Files.ReadRows(table).Where(row => row.Length > 6);
        return [.. rows.Select(row => new Mount(row))];
    }

    /// <summary>To search the table for one line is much cheaper than to take it apart.</summary>
    public bool IsStillThere()
    {
        byte[] startOfLine = Encoding.UTF8.GetBytes(string.Join(' ', _fields[..5]));
        return Files.Read(Table, out _).AsSpan().IndexOf(startOfLine) >= 0;
    }
}
