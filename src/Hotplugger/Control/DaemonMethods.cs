using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Vms;

namespace Hotplugger.Control;

/// <summary>The methods of <c>io.hotplugger.Daemon.varlink</c>.</summary>
internal sealed class DaemonMethods(Matcher matcher, ConfigSource source, ManualMoves moves, EventFeed events)
{
    private static readonly TimeSpan ErrandLimit = TimeSpan.FromSeconds(60);

    public Dictionary<string, VarlinkMethod> All() => new()
    {
        ["GetStatus"] = new(Access.Read, [], _ => matcher.AskAsync(table => Reports.Status(table, source))),
        ["GetPort"] = new(Access.Read, ["port"], call => matcher.AskAsync(table => Reports.Port(table, call.Text("port")))),
        ["ListSockets"] = new(Access.Read, [], _ => ListSocketsAsync()),
        ["Diagnose"] = new(Access.Read, [], DiagnoseAsync),
        ["Follow"] = new(Access.Read, [], events.FollowAsync),
        ["Attach"] = new(Access.Change, ["port", "vm"], call => moves.AttachAsync(call.Text("port"), call.Text("vm"))),
        ["Detach"] = new(Access.Change, ["port", "vm"], call => (call.OptionalText("port"), call.OptionalText("vm")) switch
        {
            ({ } port, null) => moves.DetachPortAsync(port),
            (null, { } vm) => moves.DetachVmAsync(vm),
            _ => throw VarlinkException.InvalidParameter("port"),
        }),
        ["Reset"] = new(Access.Change, ["port"], call => moves.ResetAsync(call.OptionalText("port"))),
        ["Reload"] = new(Access.Change, [], async _ => new JsonObject { ["config"] = source.Path, ["problems"] = (await source.ReloadAsync(matcher)).ToJson(problem => problem) }),
        ["Qmp"] = new(Access.Root, ["vm", "command", "arguments"], QmpAsync),
    };

    /// <summary>Has the VM's attacher do the work, so that its connection keeps one user.</summary>
    private static async Task<T> ErrandAsync<T>(Guest guest, T unanswered, Func<IVm, VmView, Task<T>> work, CancellationToken hungUp)
    {
        using var limit = CancellationTokenSource.CreateLinkedTokenSource(hungUp);
        limit.CancelAfter(ErrandLimit);
        var (token, result) = (limit.Token, new TaskCompletionSource<T>(TaskCreationOptions.RunContinuationsAsynchronously));
        try
        {
            await guest.Errands.Writer.WriteAsync(async (vm, view) => result.SetResult(token.IsCancellationRequested ? unanswered : await work(vm, view)), token);
            guest.Bell.Ring();
            return await result.Task.WaitAsync(token);
        }
        catch (OperationCanceledException)
        {
            return unanswered;
        }
    }

    private async Task<JsonObject> ListSocketsAsync()
    {
        var (topology, claims, statuses) = await matcher.AskAsync(table => (table.Topology, table.Claims, table.Slots.ToDictionary(slot => slot.Key, slot => slot.Status)));
        return new SocketTree(topology, claims, statuses).ToJson();
    }

    private async Task<JsonObject> DiagnoseAsync(VarlinkCall call)
    {
        var (guests, blocked) = await matcher.AskAsync(table => (
            table.Config.Vms.Select(table.GuestOf).ToList(),
            table.Slots.Where(slot => slot.Status?.IsBlocked == true).Select(slot => new Finding(Level.Fault, slot.Status?.Vm ?? "", $"does not get {slot.Device}: {slot.Status?.Reason}")).ToList()));
        var vms = await Task.WhenAll(guests.Select(guest => ErrandAsync(
            guest, [new(Level.Fault, guest.Name, "does not answer; it may be frozen")], (vm, view) => Finding.OfVmAsync(vm, view, guest.Config, default), call.HungUp)));
        Finding[] outdated = source.IsOutdated() ? [new(Level.Fault, "service", "runs on an older config than the file's; apply it with 'systemctl reload hotpluggerd'")] : [];
        return new() { ["config"] = source.Path, ["findings"] = outdated.Concat(vms.SelectMany(findings => findings)).Concat(blocked).ToJson(finding => finding.ToJson()) };
    }

    private async Task<JsonObject> QmpAsync(VarlinkCall call)
    {
        var (name, command, arguments) = (call.Text("vm"), call.Text("command"), call.OptionalObject("arguments"));
        var guest = await matcher.AskAsync(table => Reports.GuestNamed(table, name));
        var (reply, problem) = await ErrandAsync(guest, (default, "is busy; the command may not have been sent"), async (vm, view) =>
        {
            var result = await vm.ExecuteAsync(command, arguments, default);
            return result.Problem is not null && view.Reason is not null ? (default, view.Reason) : result;
        }, call.HungUp);
        if (problem is not null) throw VarlinkException.Failed($"{name} {problem}");

        var answer = JsonObject.Create(reply);
        answer?.Remove("id");
        return new() { ["reply"] = answer };
    }
}
