using System.Text.Json;

namespace Hotplugger.LabHarness;

/// <summary>Makes a device from the output of <c>hotplugger report</c>, which is a stranger's file.</summary>
internal static class ReportedShape
{
    public const int MaxReportLength = 4 * 1024 * 1024;

    private const int DeviceLength = 18;
    private const int ConfigurationHeaderLength = 9;
    private const int MaxNameLength = 100;

    /// <param name="kernelName">Of the device's port, such as 1-2.</param>
    public static Shape Read(string report, string kernelName)
    {
        try
        {
            var devices = JsonElement.Parse(report).GetProperty("usb").GetProperty("devices").EnumerateArray().ToList();
            List<string?> names = devices.ConvertAll(device => device.GetProperty("kernel").GetString());
            return names.Contains(kernelName)
                ? Read(devices[names.IndexOf(kernelName)])
                : throw new LabException(
                    $"The report has no device on {kernelName}; 'hotplugger ports --report' lists them."
                );
        }
        catch (Exception e)
            when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException)
        {
            throw new LabException("This is not the whole output of 'hotplugger report'.");
        }
    }

    private static Shape Read(JsonElement device)
    {
        var speed = device.GetProperty("speed").GetDouble() switch
        {
            < 12 => Speed.Low,
            12 => Speed.Full,
            <= 480 => Speed.High,
            _ => Speed.Super,
        };

        // Its strings are all answered with this, and it is put into a line of shell.
        var letters = $"{device.GetProperty("product")}".Where(letter =>
            char.IsAsciiLetterOrDigit(letter) || letter == ' '
        );
        string name = string.Concat(letters.Take(MaxNameLength)).Trim();
        Setting[] interfaces = [.. device.GetProperty("interfaces").EnumerateArray().Select(ReadInterface)];
        return new Shape(name == "" ? "Reported device" : name, Product: 0, speed, interfaces)
        {
            Recorded = [.. Split(Convert.FromHexString($"{device.GetProperty("descriptors")}"))],
        };
    }

    private static Setting ReadInterface(JsonElement reported)
    {
        string? descriptor = reported.GetProperty("report_descriptor").GetString();
        return new Setting(reported.GetProperty("number").GetByte(), Kind: 0)
        {
            ReportDescriptor = descriptor is null ? null : Convert.FromHexString(descriptor),
        };
    }

    private static IEnumerable<byte[]> Split(byte[] raw)
    {
        yield return [.. raw.Take(DeviceLength)];
        int start = DeviceLength;
        while (start + ConfigurationHeaderLength <= raw.Length)
        {
            int length = Math.Clamp(
                BitConverter.ToUInt16(raw, start + 2),
                ConfigurationHeaderLength,
                raw.Length - start
            );
            yield return raw[start..(start + length)];
            start += length;
        }
    }
}
