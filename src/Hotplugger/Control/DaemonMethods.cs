using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Vms;

namespace Hotplugger.Control;

/// <summary>The methods of <c>io.hotplugger.Daemon.varlink</c>.</summary>
internal sealed class DaemonMethods(Matcher matcher, ConfigSource source, ManualMoves moves, EventFeed events)
{
    private static readonly TimeSpan ErrandLimit = TimeSpan.FromSeconds(60), ExaminationLimit = TimeSpan.FromSeconds(1);

    public Dictionary<string, VarlinkMethod> All() => new()
    {
        ["GetStatus"] = new(Access.Read, [], call => AskNowAsync(table => Reports.Status(table, source, source.ShownTo(call.Peer, source.Problems)))),
        ["GetPort"] = new(Access.Read, ["port"], call => AskNowAsync(table => Reports.Port(table, call.Text("port")))),
        ["ListSockets"] = new(Access.Read, [], _ => ListSocketsAsync()),
        ["Diagnose"] = new(Access.Read, [], DiagnoseAsync),
        ["Follow"] = new(Access.Read, [], call => events.FollowAsync(call, source)),
        ["Attach"] = new(Access.Change, ["port", "vm"], call => moves.AttachAsync(call.Text("port"), call.Text("vm"))),
        ["Detach"] = new(Access.Change, ["port", "vm"], call => (call.OptionalText("port"), call.OptionalText("vm")) switch
        {
            ({ } port, null) => moves.DetachPortAsync(port),
            (null, { } vm) => moves.DetachVmAsync(vm),
            _ => throw VarlinkException.InvalidParameter("port"),
        }),
        ["Replug"] = new(Access.Change, ["port"], call => moves.ReplugAsync(call.Text("port"))),
        ["Reset"] = new(Access.Change, ["port"], call => moves.ResetAsync(call.OptionalText("port"))),
        ["Reload"] = new(Access.Change, [], async call => new JsonObject { ["config"] = source.Path, ["problems"] = source.ShownTo(call.Peer, await source.ReloadAsync(matcher)).ToJson(problem => problem) }),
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

    /// <summary>Has the devices in VMs looked at first. A VM that is busy for long is not waited for.</summary>
    private async Task<JsonObject> AskNowAsync(Func<PortTable, JsonObject> question)
    {
        var guests = await matcher.AskAsync(table =>
        {
            table.DoubtAll();
            return table.Config.Vms.Select(table.GuestOf).Where(guest => guest.Held.Count > 0).ToList();
        });
        using var limit = new CancellationTokenSource(ExaminationLimit);
        // An attacher reports between two errands, and it may have looked before the first was sent.
        for (int round = 0; round < 2; round++)
            await Task.WhenAll(guests.Select(guest => ErrandAsync(guest, false, (_, _) => Task.FromResult(true), limit.Token)));
        return await matcher.AskAsync(question);
    }

    private async Task<JsonObject> ListSocketsAsync()
    {
        var (topology, claims, statuses) = await matcher.AskAsync(table => (table.Topology, table.Claims, table.Slots.ToDictionary(slot => slot.Key, slot => slot.Status)));
        return new SocketTree(topology, claims, statuses).ToJson();
    }

    private async Task<JsonObject> DiagnoseAsync(VarlinkCall call)
    {
        var (ours, guests, blocked) = await matcher.AskAsync(table => (
            table.Slots.Where(slot => slot.Candidates.Count > 0).Select(slot => slot.Device).ToList(),
            table.Config.Vms.Select(table.GuestOf).ToList(),
            table.Slots.Where(slot => slot.Status?.IsBlocked == true).Select(slot => new Finding(Level.Fault, slot.Status?.Vm ?? "", $"does not get {slot.Device}: {slot.Status?.Reason}")).ToList()));
        var vms = await Task.WhenAll(guests.Select(guest => ErrandAsync(
            guest, [new(Level.Fault, guest.Name, "does not answer; it may be frozen")], (vm, view) => Finding.OfVmAsync(vm, view, guest.Config, ours, default), call.HungUp)));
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
