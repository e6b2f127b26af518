using System.Reflection;

namespace Hotplugger.Control;

internal static class ThisBuild
{
    private static readonly Assembly Product = typeof(ThisBuild).Assembly;

    public static string Version => Product.GetName().Version?.ToString(3) ?? "";

    public static string Commit
    {
        get
        {
            var entry = Product
                .GetCustomAttributes<AssemblyMetadataAttribute>()
                .FirstOrDefault(one => one.Key == "Commit");
            return string.IsNullOrEmpty(entry?.Value) ? "commit unknown" : entry.Value;
        }
    }
}
