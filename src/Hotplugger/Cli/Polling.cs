using Hotplugger.Control;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Cli;

/// <summary>For verbs that would otherwise tell of a state that is about to pass.</summary>
internal static class Polling
{
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(100);

    /// <summary>Returns the first answer that is final, or the last one when the patience has run out.</summary>
    public static async Task<T> UntilAsync<T>(Func<Task<T>> ask, Func<T, bool> isFinal, TimeSpan patience)
    {
        var deadline = TimeProvider.System.Now() + patience;
        while (true)
        {
            var answer = await ask();
            if (isFinal(answer) || TimeProvider.System.Now() > deadline)
            {
                return answer;
            }

            await Task.Delay(Glance);
        }
    }

    public static bool AreAtRest(IEnumerable<DeviceStatusInfo> devices) =>
        !devices.Any(device => device.State is ReportedState.Attaching or ReportedState.Detaching);
}
