using System.Text.RegularExpressions;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Ports;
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
    public void Each_folder_of_the_pipeline_depends_only_on_those_above_it()
    {
        const string Pipeline = "Hotplugger.Pipeline";
        var product = typeof(Coordinator).Assembly;
        string[] folders = [.. FirstColumnUnder("## The pipeline's folders").Select(folder => $"{Pipeline}.{folder}")];
        var namespaces = product.GetTypes().Select(type => $"{type.Namespace}").Distinct();
        Assert.Equal(
            folders.Order(),
            namespaces.Where(name => name.StartsWith($"{Pipeline}.", StringComparison.Ordinal)).Order()
        );

        string[] layers = [Pipeline, .. folders];
        for (int index = 0; index < layers.Length - 1; index++)
        {
            var types = Types.InAssembly(product).That().ResideInNamespaceMatching($"^{layers[index]}$");
            var result = types.ShouldNot().HaveDependencyOnAny(layers[(index + 1)..]).GetResult();
            Assert.Empty(result.FailingTypeNames ?? []);
        }
    }

    [Fact]
    public void Nothing_outside_the_pipeline_can_reach_the_ledger()
    {
        Type[] records = [typeof(Ledger), typeof(PortState), typeof(KnownVm)];
        var outsiders = Types
            .InAssembly(typeof(Coordinator).Assembly)
            .That()
            .ResideInNamespaceMatching(@"^Hotplugger\.(Control|Daemon|Cli)");

        var result = outsiders.ShouldNot().HaveDependencyOnAny([.. records.Select(type => type.FullName)]).GetResult();

        Assert.Empty(result.FailingTypeNames ?? []);
    }

    private static IEnumerable<string> FirstColumnUnder(string heading)
    {
        string section = Page.Split(heading)[1].Split("\n## ")[0];
        return Regex.Matches(section, @"^\| `(\w+)` \|", RegexOptions.Multiline).Select(match => match.Groups[1].Value);
    }
}
