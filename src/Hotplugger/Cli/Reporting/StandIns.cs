using System.Text.Json;
using System.Text.RegularExpressions;
using Hotplugger.Config;
using Hotplugger.Linux;

namespace Hotplugger.Cli.Reporting;

/// <summary>Replaces what is private in a report, the same value always by the same stand-in.</summary>
internal sealed partial class StandIns
{
    private const uint FirstPerson = 1000;
    private const uint Nobody = 65534;

    private readonly Dictionary<string, string> _standIns = new(StringComparer.OrdinalIgnoreCase);
    private readonly Dictionary<string, string> _serials = [];
    private readonly Dictionary<string, int> _counts = [];

    /// <summary>A pattern for each value that is looked for in all text.</summary>
    private readonly Dictionary<string, string> _sought = [];

    public static StandIns OfThisHost()
    {
        var standIns = new StandIns();
        string host = Files.ReadText("/proc/sys/kernel/hostname") ?? "";
        foreach (string name in new[] { host, host.Split('.')[0], Files.ReadText("/etc/hostname") ?? "" })
        {
            standIns.AddName("machine", name);
        }

        foreach (string[] account in (Files.ReadText("/etc/passwd") ?? "").Split('\n').Select(line => line.Split(':')))
        {
            if (
                account is [var name, _, var number, _, _, var home, _]
                && uint.TryParse(number, out uint id)
                && id is >= FirstPerson and < Nobody
            )
            {
                standIns.AddAccount(name, home);
            }
        }

        standIns.AddUser(Environment.UserName);
        standIns.AddUser(Environment.GetEnvironmentVariable("SUDO_USER") ?? "");
        return standIns;
    }

    public static bool SaysNothing(string pattern) => pattern.All(letter => letter is '*' or '?');

    public void AddUser(string name)
    {
        if (Accounts.UserId(name) is { } id)
        {
            AddAccount(name, id is >= FirstPerson and not Nobody ? Accounts.HomeOf(id) : null);
        }
        else
        {
            AddName("user", name);
        }
    }

    public void AddSerial(string serial)
    {
        if (SaysNothing(serial) || _serials.ContainsKey(serial))
        {
            return;
        }

        _serials[serial] = Next("serial");
        _standIns.TryAdd(serial, _serials[serial]);

        // A short number is no secret, and stands in many a port's name.
        if (serial.Length >= 6 || (serial.Length >= 4 && serial.Any(char.IsLetter)))
        {
            _sought.TryAdd(serial, Regex.Escape(serial));
        }
    }

    /// <summary>The report as JSON text.</summary>
    public string Apply(BugReport report)
    {
        var document = JsonSerializer.SerializeToNode(report, ReportJson.Default.BugReport);
        ShownFields.Of(document, Learn);

        // The longest first, as one may be a part of another. One pass, so that no stand-in is replaced again.
        var patterns = _sought.OrderByDescending(sought => sought.Key.Length).Select(sought => sought.Value);
        var sought = new Regex(string.Join('|', patterns.Append("(?!)")), RegexOptions.IgnoreCase);
        var shown = ShownFields.Of(document, (key, text) => Replace(key, text, sought));
        return shown?.ToJsonString(new JsonSerializerOptions { WriteIndented = true, Encoder = Json.Encoder }) ?? "";
    }

    [GeneratedRegex(
        @"(?<![0-9a-f:])([0-9a-f]{2}[:-]){5}[0-9a-f]{2}(?![0-9a-f])|(?<=\b(enx|wlx|wwx))[0-9a-f]{12}",
        RegexOptions.IgnoreCase
    )]
    private static partial Regex MacAddress();

    /// <summary>Also those of accounts that this host's own list does not have.</summary>
    [GeneratedRegex(@"(?<=/home/|/run/media/|[\s'""]~|was asked for by )[^\s/'"",;:)]+")]
    private static partial Regex UserInText();

    /// <summary>As in a rule that the journal quotes from an older config.</summary>
    [GeneratedRegex(@"(?<=serial: "")[^""]+")]
    private static partial Regex SerialInRule();

    [GeneratedRegex(@"(?<=a connection to )[0-9a-f.:]*[0-9a-f]")]
    private static partial Regex PeerAddress();

    private string Learn(string key, string text)
    {
        if (key == "serial")
        {
            AddSerial(text);
        }

        foreach (Match match in SerialInRule().Matches(text))
        {
            AddSerial(match.Value);
        }

        foreach (string serial in PossibleSerials.QuotedIn(text))
        {
            AddSerial(serial);
        }

        foreach (Match match in UserInText().Matches(text))
        {
            AddUser(match.Value);
        }

        foreach (Match match in PeerAddress().Matches(text))
        {
            AddName("address", match.Value);
        }

        foreach (Match match in MacAddress().Matches(text))
        {
            AddMacAddress(match.Value);
        }

        return text;
    }

    private string Replace(string key, string text, Regex sought)
    {
        if (key == "serial")
        {
            return _serials.GetValueOrDefault(text, text);
        }

        if (key == "container_id")
        {
            _standIns.TryAdd(text, new Guid(_standIns.Count + 1, 0, 0, new byte[8]).ToString());
            return _standIns[text];
        }

        return sought.Replace(text, match => _standIns.GetValueOrDefault(match.Value, "private"));
    }

    private void AddAccount(string name, string? home)
    {
        AddName("user", name);
        bool isElsewhere = home?.Count(letter => letter == '/') > 1 && home != $"/home/{name}";
        if (home is not null && isElsewhere && _standIns.TryGetValue(name, out string? standIn))
        {
            _standIns.TryAdd(home, $"/home/{standIn}");
            _sought.TryAdd(home, Regex.Escape(home));
        }
    }

    private void AddName(string kind, string name)
    {
        // "host" is also our word for the host in a switch's order.
        if (
            name is not ("" or "root" or "host" or "localhost")
            && !name.All(char.IsAsciiDigit)
            && !_standIns.ContainsKey(name)
        )
        {
            _standIns[name] = Next(kind);
            _sought[name] = $@"(?<![\p{{L}}\d]){Regex.Escape(name)}(?![\p{{L}}\d])";
        }
    }

    /// <summary>A network card's serial is often its address too, without the colons.</summary>
    private void AddMacAddress(string address)
    {
        string digits = address.Replace(":", "").Replace("-", "");
        string standIn = _standIns.GetValueOrDefault(digits) ?? Next("mac");
        foreach (string spelling in new[] { digits, address })
        {
            _standIns.TryAdd(spelling, standIn);
            _sought.TryAdd(spelling, Regex.Escape(spelling));
        }
    }

    private string Next(string kind)
    {
        _counts[kind] = _counts.GetValueOrDefault(kind) + 1;
        return $"{kind}-{_counts[kind]}";
    }
}
