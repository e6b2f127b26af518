using Hotplugger.Pipeline.Records;
using Hotplugger.Vms;

namespace Hotplugger.Control;

/// <summary>Has a VM's attacher do work for the control socket, so that the VM's connection keeps one user.</summary>
internal static class VmRequests
{
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(60);

    /// <param name="unanswered">The result if the attacher does not get to it, or through it, in time.</param>
    public static async Task<T> RequestAsync<T>(
        this TrackedVm record,
        T unanswered,
        Func<IVm, VmView, Task<T>> work,
        CancellationToken giveUp
    )
    {
        using var limit = CancellationTokenSource.CreateLinkedTokenSource(giveUp);
        limit.CancelAfter(Limit);
        var token = limit.Token;
        var result = new TaskCompletionSource<T>(TaskCreationOptions.RunContinuationsAsynchronously);
        try
        {
            await record.ControlRequests.Writer.WriteAsync(ServeAsync, token);
            record.Wake.Send();
            return await result.Task.WaitAsync(token);
        }
        catch (OperationCanceledException)
        {
            return unanswered;
        }

        async Task ServeAsync(IVm vm, VmView view)
        {
            if (!token.IsCancellationRequested)
            {
                result.SetResult(await work(vm, view));
            }
        }
    }

    /// <summary>Returns once the attacher has examined the devices that were in doubt, and has reported.</summary>
    public static async Task AwaitReportAsync(this TrackedVm record, CancellationToken giveUp)
    {
        // It reports between two requests, and it may have looked just before the first was sent.
        for (int request = 0; request < 2; request++)
        {
            await record.RequestAsync(false, (_, _) => Task.FromResult(true), giveUp);
        }
    }
}
