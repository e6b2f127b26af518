using System.Text.RegularExpressions;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.Records;
using NetArchTest.Rules;

namespace Hotplugger.Tests;

/// <summary>Holds the code to what docs/architecture.md says of it.</summary>
public sealed class ArchitectureTests
{
    private static readonly string Page = File.ReadAllText(Path.Combine(AppContext.BaseDirectory, "architecture.md"));

    [Fact]
    public void Each_folder_depends_only_on_those_above_it()
    {
        var product = typeof(Coordinator).Assembly;
        string[] folders = [.. FirstColumnUnder("## Layout").Select(folder => $"Hotplugger.{folder}")];
        var namespaces = product
            .GetTypes()
            .Select(type => Regex.Match(type.Namespace ?? "", @"^Hotplugger\.\w+").Value);
        Assert.Equal(folders.Order(), namespaces.Where(name => name != "").Distinct().Order());

        for (int index = 0; index < folders.Length - 1; index++)
        {
            var types = Types.InAssembly(product).That().ResideInNamespace(folders[index]);
            var result = types.ShouldNot().HaveDependencyOnAny(folders[(index + 1)..]).GetResult();
            Assert.Empty(result.FailingTypeNames ?? []);
        }
    }

    [Fact]
    public void The_table_of_states_has_each_of_the_codes() =>
        Assert.Equal(Enum.GetNames<Custody>().Order(), FirstColumnUnder("## A device's states").Order());

    [Fact]
    public void The_table_of_health_has_each_of_the_codes_states()
    {
        var states = typeof(DeviceHealth).GetNestedTypes().Select(state => state.Name);
        Assert.Equal(states.Order(), FirstColumnUnder("## A device's health").Order());
    }

    private static IEnumerable<string> FirstColumnUnder(string heading)
    {
        string section = Page.Split(heading)[1].Split("\n## ")[0];
        return Regex.Matches(section, @"^\| `(\w+)` \|", RegexOptions.Multiline).Select(match => match.Groups[1].Value);
    }
}
