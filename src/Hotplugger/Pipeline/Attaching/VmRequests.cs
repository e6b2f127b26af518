using System.Threading.Channels;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>Has a VM's attacher do work for the control socket, so that the VM's connection keeps one user.</summary>
internal sealed class VmRequests(Action wakeAttacher)
{
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(60);

    // The attacher serves them between steps. When it is full, senders wait.
    private readonly Channel<Func<IVm, VmView, Task>> _waiting = Channel.CreateBounded<Func<IVm, VmView, Task>>(4);

    /// <summary>For the attacher. Null if none is waiting.</summary>
    public Func<IVm, VmView, Task>? TakeNext() => _waiting.Reader.TryRead(out var request) ? request : null;

    /// <param name="unanswered">The result if the attacher does not get to it, or through it, in time.</param>
    public async Task<T> RequestAsync<T>(T unanswered, Func<IVm, VmView, Task<T>> work, CancellationToken giveUp)
    {
        using var limit = CancellationTokenSource.CreateLinkedTokenSource(giveUp);
        limit.CancelAfter(Limit);
        var token = limit.Token;
        var result = new TaskCompletionSource<T>(TaskCreationOptions.RunContinuationsAsynchronously);
        try
        {
            await _waiting.Writer.WriteAsync(ServeAsync, token);
            wakeAttacher();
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
    public async Task AwaitReportAsync(CancellationToken giveUp)
    {
        // It reports between two requests, and it may have looked just before the first was sent.
        await RequestAsync(false, DoubtHiddenPauses, giveUp);
        await RequestAsync(false, (_, _) => Task.FromResult(true), giveUp);
    }

    private static Task<bool> DoubtHiddenPauses(IVm vm, VmView view)
    {
        if (view.HidesPauses)
        {
            vm.DoubtReadiness();
        }

        return Task.FromResult(true);
    }
}
