using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Vms;

namespace Hotplugger.Control.Checks;

/// <summary>The doctor's look at one VM. It is the same whether the daemon's connection is used, or the doctor's own.</summary>
internal static class VmChecks
{
    public static Finding NoAnswer(string vm) => new(Level.Fault, vm, "does not answer; it may be frozen");

    /// <param name="ours">The devices that the config gives to any VM.</param>
    public static async Task<List<Finding>> RunAsync(
        IAskedVm vm,
        VmView view,
        VmConfig config,
        IReadOnlyList<NamedDevice> ours,
        CancellationToken stop
    )
    {
        var findings = await CheckControllersAsync(vm, view, config, stop);
        var definition = await vm.ReadDefinitionAsync(stop);
        findings.AddRange(definition.Warnings.Select(warning => new Finding(Level.Warning, config.Name, warning)));
        foreach (var entry in definition.Passthrough)
        {
            foreach (var device in ours.Where(device => entry.Fits(device.Usb)))
            {
                findings.Add(
                    new(Level.Fault, config.Name, $"its own {entry.Name} competes for {device}; {entry.Remedy}")
                );
            }
        }

        return findings;
    }

    private static async Task<List<Finding>> CheckControllersAsync(
        IAskedVm vm,
        VmView view,
        VmConfig config,
        CancellationToken stop
    )
    {
        if (view.Readiness.IsFault)
        {
            return [new(Level.Fault, config.Name, $"{view.Readiness.Why}")];
        }

        if (!view.Readiness.Answers)
        {
            return [new(Level.Warning, config.Name, $"{view.Readiness.Why}; start it to have its controllers checked")];
        }

        if (await vm.SurveyAsync(config, stop) is not { } survey)
        {
            return [NoAnswer(config.Name)];
        }

        List<ControllerInfo> controllers = [.. survey.Buses.Select(Describe)];
        string buses = string.Concat(
            controllers.Select(one => $"; {one.Name} (USB {one.Usb}) has {one.Free} of {one.Ports} ports free")
        );
        var faults = survey.Faults.Select(fault => new Finding(Level.Fault, config.Name, fault));
        List<Finding> findings = [new(Level.Ok, config.Name, $"is running{buses}", controllers), .. faults];
        foreach (string warning in new[] { survey.Warning, view.Readiness.Why }.OfType<string>())
        {
            findings.Add(new(Level.Warning, config.Name, warning));
        }

        return findings;
    }

    private static ControllerInfo Describe(BusRoom room)
    {
        int generation = room.Bus switch
        {
            { Super: > 0 } => 3,
            { High: > 0 } => 2,
            _ => 1,
        };
        return new ControllerInfo(room.Bus.Name, generation, room.Bus.Ports, room.Free);
    }
}
