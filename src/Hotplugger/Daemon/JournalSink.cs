using Hotplugger.Linux;
using Hotplugger.Usb;
using Serilog.Core;
using Serilog.Events;
using Tmds.Systemd;

namespace Hotplugger.Daemon;

/// <summary>Writes to the journal with searchable fields, or to stderr when that is not the journal.</summary>
internal sealed class JournalSink : ILogEventSink
{
    /// <summary>A notice's kind, in four hex digits, completes the 128-bit id.</summary>
    private const string MessageIdPrefix = "7c1f0e5ab3d94c62a8e4f19b60d3";

    private static readonly (string Property, string Field)[] Fields =
    [
        ("vm", "VM"),
        ("usbPort", "USB_PORT"),
        ("usbId", "USB_ID"),
        ("reason", "REASON"),
    ];

    private readonly bool _toJournal = IsStderrTheJournal();

    public JournalSink() => Journal.SyslogIdentifier = "hotpluggerd";

    public void Emit(LogEvent logEvent)
    {
        string text = PlainText.Of(Value(logEvent, "Text") as string ?? logEvent.RenderMessage());
        if (logEvent.Exception is { } exception)
        {
            text += $"\n{exception}";
        }

        if (_toJournal && Send(logEvent, text))
        {
            return;
        }

        string level = logEvent.Level switch
        {
            >= LogEventLevel.Error => "error: ",
            LogEventLevel.Warning => "warning: ",
            _ => "",
        };
        StandardStream.Error.WriteLine($"{logEvent.Timestamp:HH:mm:ss.fff} {level}{text}");
    }

    private static bool IsStderrTheJournal()
    {
        // A terminal that systemd started inherits the variable, so it is compared with what stderr really is.
        string stream = Environment.GetEnvironmentVariable("JOURNAL_STREAM") ?? "";
        return Files.Status("/proc/self/fd/2") is { } stderr
            && stream.EndsWith($":{stderr.Inode}", StringComparison.Ordinal);
    }

    private static bool Send(LogEvent logEvent, string text)
    {
        using var entry = Journal.GetMessage();
        int kind = Value(logEvent, "kind") as int? ?? 0;
        entry.Append("MESSAGE", text).Append("MESSAGE_ID", $"{MessageIdPrefix}{kind:x4}");
        foreach (var (property, field) in Fields)
        {
            if (Value(logEvent, property) is string value)
            {
                entry.Append(field, value);
            }
        }
        var priority = logEvent.Level switch
        {
            >= LogEventLevel.Error => LogFlags.Error,
            LogEventLevel.Warning => LogFlags.Warning,
            _ => LogFlags.Information,
        };
        return Journal.Log(priority, entry) == LogResult.Success;
    }

    private static object? Value(LogEvent logEvent, string property) =>
        (logEvent.Properties.GetValueOrDefault(property) as ScalarValue)?.Value;
}
