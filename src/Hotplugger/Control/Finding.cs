using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Vms;

namespace Hotplugger.Control;

internal enum Level { Ok, Warning, Fault }

/// <summary>One line of the doctor's report.</summary>
internal sealed record Finding(Level Level, string Subject, string Message)
{
    /// <summary>The same whether the daemon's connection is used, or the doctor's own.</summary>
    public static async Task<List<Finding>> OfVmAsync(IVm vm, VmView view, VmConfig config, CancellationToken stop)
    {
        if (view.State != VmState.Running)
            return [view.IsFault ? new(Level.Fault, config.Name, $"{view.Reason}") : new(Level.Warning, config.Name, $"{view.Reason}; start it to have its controllers checked")];
        if (await vm.SurveyAsync(config, stop) is not { } survey) return [new(Level.Fault, config.Name, "does not answer; it may be frozen")];

        var buses = survey.Buses.Select(one => $"; {one.Bus.Name} (USB {(one.Bus.Super > 0 ? 3 : one.Bus.High > 0 ? 2 : 1)}) has {one.Free} of {one.Bus.Ports} ports free");
        return [new(Level.Ok, config.Name, $"is running{string.Concat(buses)}"), .. survey.Faults.Select(fault => new Finding(Level.Fault, config.Name, fault))];
    }

    public JsonObject ToJson() => new() { ["level"] = Level.Word(), ["subject"] = Subject, ["message"] = Message };
}
