using System.Reflection;
using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using System.Text.RegularExpressions;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;

namespace Hotplugger.Tests.Control;

/// <summary>Both sides are written out with every named type in place, and then compared as text.</summary>
public sealed class InterfaceFileTests
{
    [Theory]
    [InlineData(typeof(DaemonInterface), DaemonInterface.Name)]
    [InlineData(typeof(ServiceInterface), ServiceInterface.Name)]
    public void The_interface_file_says_what_the_records_say(Type methods, string name) =>
        Assert.Equal(MethodsOfRecords(methods).Order(), MethodsOfFile(name).Order());

    private static IEnumerable<string> MethodsOfFile(string name)
    {
        string text = Regex.Replace(VarlinkService.Describe(name), "#.*", "");
        var declarations = Regex
            .Split(text, @"\n(?=type |method |error )")
            .Select(one => Regex.Replace(one, @"\s", ""))
            .ToList();
        var types = declarations.Select(one => Regex.Match(one, @"^type(\w+)(.*)")).Where(match => match.Success);
        var bodies = types.ToDictionary(match => match.Groups[1].Value, match => match.Groups[2].Value);
        return declarations
            .Where(one => one.StartsWith("method", StringComparison.Ordinal))
            .Select(method => Expand(method[6..], within: ""));

        string Expand(string declaration, string within) =>
            Regex.Replace(declaration, @"(?<=[:?\]])[A-Z]\w+", type =>
                type.Value == within ? "self" : Expand(bodies[type.Value], type.Value)
            );
    }

    private static IEnumerable<string> MethodsOfRecords(Type methods)
    {
        foreach (
            var field in methods.GetFields(BindingFlags.Public | BindingFlags.Static).Where(field => !field.IsLiteral)
        )
        {
            var types = field.FieldType.GenericTypeArguments;
            yield return $"{field.Name}{Describe(types[0], null)}->{Describe(types[1], null)}";
        }
    }

    private static string Describe(Type type, Type? within)
    {
        type = Nullable.GetUnderlyingType(type) ?? type;
        var info = PublicJson.Default.Options.GetTypeInfo(type);
        if (info.Kind == JsonTypeInfoKind.Enumerable)
        {
            return "[]" + Describe(type.GenericTypeArguments[0], within);
        }

        if (info.Kind != JsonTypeInfoKind.Object)
        {
            return SimpleName(type);
        }

        var members = info.Properties.Select(member =>
            $"{member.Name}:{(member.IsGetNullable ? "?" : "")}{Describe(member.PropertyType, type)}"
        );
        return type == within ? "self" : $"({string.Join(',', members)})";
    }

    private static string SimpleName(Type type)
    {
        Dictionary<Type, string> names = new()
        {
            [typeof(string)] = "string",
            [typeof(int)] = "int",
            [typeof(double)] = "float",
            [typeof(bool)] = "bool",
            [typeof(JsonElement)] = "object",
        };
        return type.IsEnum ? "string" : names[type];
    }
}
