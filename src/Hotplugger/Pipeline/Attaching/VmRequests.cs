using System.Threading.Channels;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>Has a VM's attacher do work for the control socket, so that the VM's connection keeps one user.</summary>
internal sealed class VmRequests(Action wakeAttacher)
{
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(60);

    // The attacher serves them between steps. When it is full, senders wait.
    private readonly Channel<Func<IAskedVm, VmView, Task>> _waiting = Channel.CreateBounded<
        Func<IAskedVm, VmView, Task>
    >(4);

    /// <summary>For the attacher. Null if none is waiting.</summary>
    public Func<IAskedVm, VmView, Task>? TakeNext() => _waiting.Reader.TryRead(out var request) ? request : null;

    /// <param name="unanswered">The result if the attacher does not get to it, or through it, in time.</param>
    public async Task<T> RequestAsync<T>(T unanswered, Func<IAskedVm, VmView, Task<T>> work, CancellationToken giveUp)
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

        async Task ServeAsync(IAskedVm vm, VmView view)
        {
            if (!token.IsCancellationRequested)
            {
                result.SetResult(await work(vm, view));
            }
        }
    }

    /// <summary>Has the VM itself asked, as one that hangs sends no event. False unless its attacher has reported in time.</summary>
    public async Task<bool> AskAsync(CancellationToken giveUp)
    {
        // It looks and reports between two requests.
        await RequestAsync(false, Doubt, giveUp);
        return await RequestAsync(false, (_, _) => Task.FromResult(true), giveUp);
    }

    private static Task<bool> Doubt(IAskedVm vm, VmView view)
    {
        vm.DoubtReadiness();
        return Task.FromResult(true);
    }
}
