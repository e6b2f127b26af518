using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Vms;

namespace Hotplugger.Control;

internal enum Level { Ok, Warning, Fault }

/// <summary>One line of the doctor's report.</summary>
internal sealed record Finding(Level Level, string Subject, string Message)
{
    /// <summary>The same whether the daemon's connection is used, or the doctor's own.</summary>
    /// <param name="ours">The devices that the config gives to any VM.</param>
    public static async Task<List<Finding>> OfVmAsync(IVm vm, VmView view, VmConfig config, IReadOnlyList<NamedDevice> ours, CancellationToken stop)
    {
        var findings = await OfControllersAsync(vm, view, config, stop);
        foreach (var entry in await vm.ListOwnPassthroughAsync(stop))
        {
            foreach (var device in ours.Where(device => entry.Fits(device.Usb)))
            {
                findings.Add(new(Level.Fault, config.Name, $"its own {entry.Name} competes for {device}; {entry.Remedy}"));
            }
        }

        return findings;
    }

    private static async Task<List<Finding>> OfControllersAsync(IVm vm, VmView view, VmConfig config, CancellationToken stop)
    {
        if (view.State != VmState.Running)
            return [view.IsFault ? new(Level.Fault, config.Name, $"{view.Reason}") : new(Level.Warning, config.Name, $"{view.Reason}; start it to have its controllers checked")];
        if (await vm.SurveyAsync(config, stop) is not { } survey) return [new(Level.Fault, config.Name, "does not answer; it may be frozen")];

        var buses = survey.Buses.Select(one => $"; {one.Bus.Name} (USB {(one.Bus.Super > 0 ? 3 : one.Bus.High > 0 ? 2 : 1)}) has {one.Free} of {one.Bus.Ports} ports free");
        return [new(Level.Ok, config.Name, $"is running{string.Concat(buses)}"), .. survey.Faults.Select(fault => new Finding(Level.Fault, config.Name, fault))];
    }

    public JsonObject ToJson() => new() { ["level"] = Level.Word(), ["subject"] = Subject, ["message"] = Message };
}
