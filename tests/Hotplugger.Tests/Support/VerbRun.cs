using Hotplugger.Cli;
using Hotplugger.Control;
using Hotplugger.Usb;

namespace Hotplugger.Tests;

/// <summary>Runs a verb at 80 columns, on a generated host.</summary>
internal static class VerbRun
{
    /// <param name="typed">What the user answers. Null if there is no terminal to ask on.</param>
    public static async Task<(int Status, string Out, string Error)> RunAsync(
        GeneratedHost host,
        string[] arguments,
        string? typed = null
    )
    {
        using var output = new StringWriter();
        using var error = new StringWriter();
        using var input = typed is null ? null : new StringReader(typed);
        var terminal = new Terminal(output, error, Width: 80) { In = input };
        var context = new Context(
            terminal,
            new Sysfs(host.Sys),
            new DaemonClient($"{host.Root}{ControlSocket.Path}", $"{host.Root}/config.yaml")
        );
        int status = await Verbs.RunAsync(Verbs.All(context), arguments, terminal);
        return (status, output.ToString(), error.ToString());
    }
}
