using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Assigning;

/// <summary>A config as an edit is about to leave it. It writes nothing. A refusal is a <see cref="VarlinkException"/>.</summary>
internal sealed class Draft
{
    private readonly Context _context;
    private readonly string _folder;

    /// <param name="daemon">Null unless one runs on this config.</param>
    public Draft(Context context, string path, StatusReply? daemon)
    {
        var result = ConfigReader.Load(path);
        foreach (var problem in result.Problems)
        {
            context.Terminal.Remark(problem.In(path));
        }

        if (result is not { Config: { } config, Source: { } source })
        {
            throw VarlinkException.Failed("the config does not load, and is unchanged", FailureKind.BadConfig);
        }

        if (!source.Encode(source.Text).SequenceEqual(source.Bytes))
        {
            throw VarlinkException.Failed(
                $"{path} has characters that are not UTF-8 and would be lost; save it as UTF-8",
                FailureKind.BadConfig
            );
        }

        _context = context;
        _folder = System.IO.Path.GetDirectoryName(System.IO.Path.GetFullPath(path)) ?? "/";
        Path = path;
        Daemon = daemon;
        Source = source;
        Text = source.Text;
        Before = new HostSnapshot(context.Sysfs, config);
        After = Before;
    }

    public string Path { get; }

    public StatusReply? Daemon { get; }

    public ConfigText Source { get; }

    public string Text { get; private set; }

    /// <summary>The host by the config alone, with no move by hand.</summary>
    public HostSnapshot Before { get; }

    public HostSnapshot After { get; private set; }

    public Configuration Config => After.Matcher.Config;

    public bool IsChanged => Text != Source.Text;

    /// <summary>The names of the sockets that the edit is about.</summary>
    public List<string> Sockets { get; } = [];

    /// <summary>What has been changed, for the user once it is written.</summary>
    public List<string> Changes { get; } = [];

    /// <param name="edit">Returns null if it finds no way.</param>
    /// <param name="advice">What to do then.</param>
    public void Edit(
        Func<ConfigEditor, string, string?> edit,
        string advice = "edit it by hand, as 'man hotplugger.yaml' shows"
    )
    {
        string text = edit(new ConfigEditor(_folder), Text)
            ?? throw VarlinkException.Failed(
                $"cannot make this change to {Path} without changing more; {advice}. It is unchanged"
            );

        // From the very bytes that will be written.
        var problems = new Problems();
        var result = ConfigText.Decode(Source.Encode(text), problems) is { } reread
            ? ConfigReader.Parse(reread.Text, _folder)
            : new(null, problems.InFileOrder());
        var config = result.Config
            ?? throw VarlinkException.Failed(
                $"with this change {Path} would not load, as it is {result.Problems[0].Message}. It is unchanged",
                FailureKind.BadConfig
            );
        Text = text;
        After = new HostSnapshot(_context.Sysfs, config);
    }

    /// <summary>Null if a config with just these VMs would load.</summary>
    public string? ProblemOf(IEnumerable<VmConfig> vms) =>
        ConfigReader.Parse(ConfigDocument.Meaning(new([.. vms])), _folder).Problems is [var first, ..]
            ? first.Message
            : null;

    /// <exception cref="VarlinkException">A socket is empty.</exception>
    public List<NamedDevice> DevicesIn(IReadOnlyList<UsbPort> sockets)
    {
        foreach (var socket in sockets.Where(socket => After.DevicesIn(socket).Count == 0))
        {
            throw VarlinkException.Failed(
                $"nothing is plugged into {After.Topology.NameOf(socket)}, so there is no device to name; plug it in. Nothing was changed"
            );
        }

        return [.. sockets.SelectMany(After.DevicesIn).Distinct()];
    }

    /// <summary>The lines that go and those that come.</summary>
    public List<string> Diff()
    {
        List<string> gone = [.. Source.Text.ReplaceLineEndings("\n").Split('\n')];
        var left = gone.CountBy(line => line).ToDictionary();
        List<string> come = [.. Text.ReplaceLineEndings("\n").Split('\n').Where(line => !TryTake(line))];
        return [.. gone.Where(TryTake).Select(line => $"- {line}"), .. come.Select(line => $"+ {line}")];

        bool TryTake(string line)
        {
            int count = left.GetValueOrDefault(line);
            left[line] = Math.Max(0, count - 1);
            return count > 0;
        }
    }
}
