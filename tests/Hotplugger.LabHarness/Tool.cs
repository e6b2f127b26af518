using System.Diagnostics;

namespace Hotplugger.LabHarness;

/// <summary>A program that runs on this machine, outside the lab.</summary>
internal static class Tool
{
    /// <summary>Waits for it to succeed. Only its errors are shown, and its output is returned.</summary>
    public static string Run(string tool, params string[] arguments)
    {
        var start = new ProcessStartInfo(tool, arguments) { RedirectStandardOutput = true };
        using var process = Process.Start(start) ?? throw new LabException($"{tool} did not start.");
        string output = process.StandardOutput.ReadToEnd();
        process.WaitForExit();
        if (process.ExitCode != 0)
        {
            throw new LabException($"{tool} {string.Join(' ', arguments)} failed.");
        }

        return output;
    }
}
