using System.Text.Encodings.Web;
using System.Text.Json;
using System.Text.Json.Nodes;

namespace Hotplugger.Tests.Compatibility;

/// <summary>Each release's record stays as it is. Later releases may only add to what it shows.</summary>
public sealed class CompatibilityTests
{
    /// <summary>Texts for people may change, and so may the time and the version. They must stay texts.</summary>
    private static readonly string[] FreeTexts = ["reason", "message", "rule", "time", "version"];

    public static TheoryData<string> Releases => ["56db541", "cb15dbd", "3041ae7", "3f94020"];

    [Theory]
    [MemberData(nameof(Releases))]
    public void All_that_a_release_printed_and_stored_is_still_printed_and_stored(string release)
    {
        using var face = new PublicFace(
            Environment.GetEnvironmentVariable("RECORD_EXECUTABLE") ?? SandboxedProcess.BuiltExecutable
        );
        var actual = face.Record();
        if (Environment.GetEnvironmentVariable("RECORD_TO") is { } path)
        {
            WriteRecord(path, actual);
        }

        string differences = string.Join('\n', Differences(RecordOf(release), actual, ""));
        Assert.True(differences == "", differences);
    }

    [Theory]
    [MemberData(nameof(Releases))]
    public void What_a_release_stored_is_taken_over_whole(string release)
    {
        var record = RecordOf(release);
        using var face = new PublicFace(SandboxedProcess.BuiltExecutable);
        Directory.CreateDirectory($"{face.Host.Root}/run/hotplugger");
        face.Host.Write("run/hotplugger/overrides.json", $"{record["overrides.json"]}");
        face.Host.Write("run/hotplugger/traces.json", $"{record["traces.json"]}");
        face.Host.Write("run/config.yaml", Make.Yaml("home: {socket: /run/home.qmp}", "work: {socket: /run/work.qmp}"));

        using var daemon = face.Start("hotpluggerd", $"--config {PublicFace.ConfigPath}");

        // This one is known from the traces alone.
        daemon.AwaitOutput("idle is not running");
        Assert.True(
            SpinWait.SpinUntil(
                () => File.Exists($"{face.Host.Root}/run/hotplugger/io.hotplugger.Daemon"),
                TimeSpan.FromSeconds(60)
            )
        );
        AssertInForce(record["overrides.json"], face.RunVerb("status --json")["json"]);
    }

    [Theory]
    [InlineData("3041ae7")]
    [InlineData("3f94020")]
    public void The_switch_stays_where_a_release_left_it(string release)
    {
        var stored = RecordOf(release)[$"{PublicFace.WithSwitch} overrides.json"];
        using var face = new PublicFace(SandboxedProcess.BuiltExecutable);
        Directory.CreateDirectory($"{face.Host.Root}/run/hotplugger");
        face.Host.Write("run/hotplugger/overrides.json", $"{stored}");
        using var work = new StandInQemu($"{face.Host.Root}/run/switch-work.qmp");

        using var daemon = face.Start("hotpluggerd", $"--config {PublicFace.SwitchConfigPath}");
        daemon.AwaitOutput("-0:1 to work");
        daemon.AwaitOutput("-0:4 to work");

        var status = face.RunVerb("status --json")["json"];
        Assert.Equal("work", (string?)status?["switch"]?["position"]);
        AssertInForce(stored, status);
    }

    [Theory]
    [InlineData("cb15dbd")]
    [InlineData("3041ae7")]
    [InlineData("3f94020")]
    public void The_guest_ports_that_a_release_stored_are_given_again(string release)
    {
        var stored = RecordOf(release)["guest-ports.json"] ?? new JsonObject();
        var remembered = stored["vms"]?.AsArray().Single(vm => (string?)vm?["address"] == "/run/home.qmp");
        var keyboard = remembered
            ?["ports"]?.AsArray()
            .First(port => $"{port?["socket"]}".EndsWith(":1", StringComparison.Ordinal));
        Assert.NotNull(keyboard);
        // Any but the port that it would get anyway.
        keyboard["port"] = 9;
        using var face = new PublicFace(SandboxedProcess.BuiltExecutable);
        Directory.CreateDirectory($"{face.Host.Root}/lib/hotplugger");
        face.Host.Write(PublicFace.GuestPortsFile, $"{stored}");
        using var home = new StandInQemu($"{face.Host.Root}/run/home.qmp");

        using var daemon = face.Start("hotpluggerd", $"--config {PublicFace.ConfigPath}");
        daemon.AwaitOutput("-0:1 to home");

        Assert.Equal("9", home.PortOf(home.Devices.Single(id => id.StartsWith("hp-1-1-", StringComparison.Ordinal))));
    }

    [Theory]
    [InlineData("""{"a": 1}""", """{"a": 1, "b": 2}""", 0)]
    [InlineData("""{"a": 1, "b": null}""", """{"a": 1}""", 1)]
    [InlineData("""{"a": [1, 2]}""", """{"a": [1]}""", 1)]
    [InlineData("""{"state": "no-room", "reason": "x"}""", """{"state": "NoRoom", "reason": "y"}""", 1)]
    [InlineData("""{"reason": "x"}""", """{"reason": null}""", 1)]
    public void Only_additions_pass(string released, string actual, int differences) =>
        Assert.Equal(differences, Differences(JsonNode.Parse(released), JsonNode.Parse(actual), "").Count());

    private static void AssertInForce(JsonNode? stored, JsonNode? status)
    {
        foreach (string list in (string[])["ports", "detached_vms"])
        {
            Assert.Equal(stored?[list]?.ToJsonString(), status?["overrides"]?[list]?.ToJsonString());
        }
    }

    private static JsonNode RecordOf(string release)
    {
        string path = Path.Combine(AppContext.BaseDirectory, "Compatibility", $"{release}.json");
        return JsonNode.Parse(File.ReadAllText(path)) ?? new JsonObject();
    }

    /// <summary>One line for each entry.</summary>
    private static void WriteRecord(string path, JsonObject record)
    {
        var options = new JsonSerializerOptions(JsonSerializerOptions.Default)
        {
            Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping,
        };
        var lines = record.Select(entry =>
            $"  {JsonValue.Create(entry.Key).ToJsonString(options)}: {entry.Value?.ToJsonString(options)}"
        );
        File.WriteAllText(path, $"{{\n{string.Join(",\n", lines)}\n}}\n");
    }

    private static IEnumerable<string> Differences(JsonNode? released, JsonNode? actual, string path)
    {
        if (released is JsonObject members && actual is JsonObject now)
        {
            return members.SelectMany(member =>
                now.ContainsKey(member.Key)
                    ? Differences(member.Value, now[member.Key], $"{path}/{member.Key}")
                    : [$"{path}/{member.Key} is gone"]
            );
        }

        if (released is JsonArray items && actual is JsonArray actualItems)
        {
            if (IsSet(path) && items.Count == actualItems.Count)
            {
                return MissingItems(items, actualItems, path);
            }

            return IsOpenList(path)
                ? MissingItems(items, actualItems, path)
                : ItemDifferences(items, actualItems, path);
        }

        bool isFreeText = FreeTexts.Contains(path.Split('/')[^1]) && released?.GetValueKind() == actual?.GetValueKind();
        return isFreeText || JsonNode.DeepEquals(released, actual)
            ? []
            : [$"{path} was {released?.ToJsonString()}, and is {actual?.ToJsonString()}"];
    }

    /// <summary>The doctor may find more, and the traces' ports depend on the moment at which they were written.</summary>
    private static bool IsOpenList(string path) =>
        path.EndsWith("/findings", StringComparison.Ordinal) || path.EndsWith("/x-ports", StringComparison.Ordinal);

    /// <summary>Each port has one override at most, so their order means nothing.</summary>
    private static bool IsSet(string path) =>
        path.EndsWith("/overrides/ports", StringComparison.Ordinal)
        || path.EndsWith("overrides.json/ports", StringComparison.Ordinal);

    private static IEnumerable<string> MissingItems(JsonArray released, JsonArray actual, string path) =>
        released
            .Where(item => actual.All(other => Differences(item, other, path).Any()))
            .Select(item => $"{path} lacks {item?.ToJsonString()}");

    private static IEnumerable<string> ItemDifferences(JsonArray released, JsonArray actual, string path)
    {
        if (released.Count != actual.Count)
        {
            return [$"{path} had {released.Count} items, and has {actual.Count}"];
        }

        return released.SelectMany((item, index) => Differences(item, actual[index], $"{path}/{index}"));
    }
}
