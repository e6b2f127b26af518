using Tmds.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

internal static unsafe class Terminals
{
    /// <summary>The columns of stdout, or null if it is no terminal.</summary>
    public static int? Width()
    {
        winsize size;
        if (ioctl(1, TIOCGWINSZ, &size) != 0)
        {
            return null;
        }

        // A serial console has no size.
        return size.ws_col > 0 ? size.ws_col : 80;
    }

    /// <summary>Whether someone is there to see a question and to answer it.</summary>
    public static bool IsInteractive()
    {
        const int Stdin = 0;
        const int Stderr = 2;
        winsize size;
        return ioctl(Stdin, TIOCGWINSZ, &size) == 0 && ioctl(Stderr, TIOCGWINSZ, &size) == 0;
    }

    /// <summary>Ends as other programs do, or a verb that is piped into <c>head</c> never would.</summary>
    public static void EndByBrokenPipe()
    {
        Native.signal(SIGPIPE, handler: 0);
        _ = raise(SIGPIPE);
    }

    /// <summary>A script's background job starts with SIGINT ignored. Call this before anything is written.</summary>
    public static void HeedInterrupts() => Native.signal(SIGINT, handler: 0);

    public static void HeedHangUps() => Native.signal(SIGHUP, handler: 0);
}
