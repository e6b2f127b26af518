namespace Hotplugger.LabHarness;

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
        Tool.Run("dpkg-deb", "--raw-extract", from, unpacked);
        Tool.Run("dpkg-deb", "--root-owner-group", "-Znone", "--build", unpacked, to);
        Directory.Delete(unpacked, recursive: true);
    }
}
