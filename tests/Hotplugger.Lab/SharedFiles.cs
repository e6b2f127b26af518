using System.Diagnostics;

namespace Hotplugger.Lab;

/// <summary>Puts files into the folder that the lab finds as /share.</summary>
internal static class SharedFiles
{
    /// <summary>A package loses its compression, which would cost the emulated CPU seconds at each install.</summary>
    public static void Copy(string from, string to)
    {
        if (Path.GetExtension(to) != ".deb")
        {
            File.Copy(from, to);
            return;
        }

        string unpacked = $"{to}.unpacked";
        RunDpkgDeb("--raw-extract", from, unpacked);
        RunDpkgDeb("--root-owner-group", "-Znone", "--build", unpacked, to);
        Directory.Delete(unpacked, recursive: true);
    }

    private static void RunDpkgDeb(params string[] arguments)
    {
        var start = new ProcessStartInfo("dpkg-deb", arguments) { RedirectStandardOutput = true };
        using var process = Process.Start(start) ?? throw new LabException("dpkg-deb did not start.");
        process.WaitForExit();
        if (process.ExitCode != 0)
        {
            throw new LabException($"dpkg-deb {string.Join(' ', arguments)} failed.");
        }
    }
}
