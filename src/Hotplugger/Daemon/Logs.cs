using Hotplugger.Config;
using Hotplugger.Pipeline;
using Microsoft.Extensions.Logging;

namespace Hotplugger.Daemon;

internal static partial class Logs
{
    public static void Write(this ILogger log, Notice notice)
    {
        var level = notice.Kind switch
        {
            NoticeKind.ConfigRejected => LogLevel.Error,
            NoticeKind.Blocked or NoticeKind.VmUnreachable or NoticeKind.Warning or NoticeKind.ConfigWarning =>
                LogLevel.Warning,
            _ => LogLevel.Information,
        };
        string? reason = notice.Reason?.Word();
        Happened(
            log,
            level,
            notice.Message,
            (int)notice.Kind,
            notice.Vm,
            notice.Device?.Port,
            notice.Device?.Usb.Id,
            reason
        );
    }

    [LoggerMessage(LogLevel.Information, "{Text}")]
    public static partial void Starting(this ILogger log, string text);

    [LoggerMessage(LogLevel.Error, "The daemon has failed; please send this with the output of 'hotplugger report'.")]
    public static partial void Crashed(this ILogger log, Exception exception);

    [LoggerMessage(LogLevel.Error, "{Text}")]
    public static partial void CannotRun(this ILogger log, string text);

    [LoggerMessage(
        LogLevel.Error,
        "A call failed unexpectedly; please send this with the output of 'hotplugger report'."
    )]
    public static partial void CallFailed(this ILogger log, Exception exception);

#pragma warning disable SYSLIB1015 // The other arguments become journal fields, not text.
    [LoggerMessage(Message = "{Text}")]
    private static partial void Happened(
        ILogger log,
        LogLevel level,
        string text,
        int kind,
        string? vm,
        string? usbPort,
        string? usbId,
        string? reason
    );
#pragma warning restore SYSLIB1015
}
