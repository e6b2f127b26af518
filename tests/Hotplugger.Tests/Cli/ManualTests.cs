using Hotplugger.Cli;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Cli;

/// <summary>Whatever is public has its place in the man pages.</summary>
public sealed class ManualTests
{
    [Fact]
    public void Every_verb_option_and_state()
    {
        var verbs = Verbs
            .All(new Context(new Terminal(TextWriter.Null, TextWriter.Null), new Sysfs(), new DaemonClient()))
            .Subcommands.Where(verb => !verb.Hidden);
        Mentions(
            "hotplugger.1",
            verbs
                .SelectMany(verb => verb.Options.Select(option => option.Name).Append(verb.Name))
                .Concat(Enum.GetValues<ReportedState>().Select(state => state.Word()))
        );
    }

    [Fact]
    public void Every_key_and_class() =>
        Mentions(
            "hotplugger.yaml.5",
            [.. VmReader.Keys, .. RuleReader.Keys, .. SwitchReader.Keys, .. UsbClasses.Names.Values]
        );

    [Fact]
    public void Every_event_with_its_message_id() =>
        Mentions("hotpluggerd.8", Enum.GetValues<NoticeKind>().Select(kind => $"{(int)kind:x4} {kind.Word()}"));

    [Fact]
    public void Every_reason_of_the_hooks() =>
        Mentions("hotpluggerd.8", Enum.GetValues<Reason>().Select(reason => $".B {reason.Word()}"));

    [Fact]
    public async Task Help_takes_a_verb_and_swapped_arguments_are_put_right()
    {
        using var host = new GeneratedHost();

        Assert.Equal(
            await VerbRun.RunAsync(host, ["assign", "--help"]),
            await VerbRun.RunAsync(host, ["help", "assign"])
        );
        Assert.Contains("'hotplugger attach 1-1 win'", (await VerbRun.RunAsync(host, ["attach", "win", "1-1"])).Error);
    }

    private static void Mentions(string page, IEnumerable<string> words)
    {
        string text = File.ReadAllText(Path.Combine(AppContext.BaseDirectory, "man", page)).Replace(@"\-", "-");
        Assert.All(words, word => Assert.Contains(word, text));
    }
}
