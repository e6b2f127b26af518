using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Control.Checks;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Cli.Inspecting;

internal static class StatusVerb
{
    public static Command Create(Context context)
    {
        var port = Verbs.PortArgument(required: false);
        var json = Verbs.JsonOption();
        var check = new Option<bool>("--check")
        {
            Description = "For a monitor: print one line for each fault, and fail if there is any",
        };
        var command = new Command("status", "Show where each device is, and why") { port, json, check };
        command.Validators.Add(result =>
        {
            if (result.GetResult(check) is { Implicit: false } && result.GetResult(port)?.Tokens.Count > 0)
            {
                result.AddError("--check takes no PORT");
            }
        });
        command.SetAction(
            async (parsed, _) =>
            {
                if (parsed.GetValue(check))
                {
                    return await StatusCheck.RunAsync(context, parsed.GetValue(json));
                }

                if (parsed.GetValue(port) is { } name)
                {
                    await ShowPortAsync(context, PortArguments.ToPort(context.Sysfs, name), parsed.GetValue(json));
                }
                else
                {
                    await ShowAllAsync(context, parsed.GetValue(json));
                }

                return ExitStatus.Done;
            }
        );
        return command;
    }

    public static string HotkeyWarning(string problem) => $"Warning: {problem}.";

    /// <summary>Leaves hubs out. False if nothing else is there.</summary>
    public static bool PrintDevices(Terminal terminal, IEnumerable<DeviceStatusInfo> statuses)
    {
        List<DeviceStatusInfo> shown = [.. statuses.Where(status => !status.Device.Hub)];
        if (shown.Count == 0)
        {
            return false;
        }

        var table = new Table("PORT", "STATE", "VM", "DEVICE");
        foreach (var status in shown)
        {
            // Most of a host's devices have this reason, so it is given once, below the table.
            string? note = status.Reason == Ownership.None.Rule ? null : status.Reason;
            table.Add([status.Device.Port, Cell.Of(status.State), status.Vm, Cell.Of(status.Device)], note);
        }

        table.Print(terminal);
        return true;
    }

    private static async Task ShowAllAsync(Context context, bool json)
    {
        var terminal = context.Terminal;
        var status = await context.Daemon.CallAsync(DaemonInterface.GetStatus, new NoParameters());
        if (json)
        {
            terminal.Print(status, PublicJson.Default.StatusReply);
            return;
        }

        if (status.Problems.Count > 0)
        {
            terminal.Remark("The last reload was rejected, so an older config is in force:");
            status.Problems.ToList().ForEach(terminal.Remark);
        }

        PrintVms(terminal, status);
        terminal.Out.WriteLine();
        if (!PrintDevices(terminal, status.Devices))
        {
            terminal.Say("No USB device is plugged in.");
        }

        List<string> notes = [.. status.Missing.Select(missing => $"Warning: {missing}.")];
        var ofStorage = status.Findings.Where(finding => finding.Subject == Faults.Storage);
        notes.AddRange(ofStorage.Select(finding => $"Warning: {finding.Message}."));
        if (status.Switch is { } switched)
        {
            string hotkey = switched.Hotkey is null ? "" : $", by {switched.Hotkey} too";
            notes.Add(
                $"The switch is at {switched.Position}. It goes between {string.Join(", ", switched.Between)}{hotkey}."
            );
            if (switched.HotkeyProblem is { } problem)
            {
                notes.Add(HotkeyWarning(problem));
            }
        }

        notes.AddRange(
            status.Overrides.Ports.Select(manual => $"By hand: {manual.Port} belongs to {manual.Vm ?? "the host"}.")
        );
        notes.AddRange(Describe(status.Waits));
        if (status.Devices.Any(device => device.Reason == Ownership.None.Rule))
        {
            notes.Add($"host: {Ownership.None.Rule}.");
        }

        PrintNotes(terminal, notes);
    }

    private static async Task ShowPortAsync(Context context, string name, bool json)
    {
        var terminal = context.Terminal;
        var port = await context.Daemon.CallAsync(DaemonInterface.GetPort, new PortParameters(name));
        if (json)
        {
            terminal.Print(port, PublicJson.Default.PortReply);
            return;
        }

        PrintField(terminal, "Port:  ", port.Port);
        PrintField(terminal, "Owner: ", port.Vms.Count == 0 ? "the host" : string.Join(", then ", port.Vms));
        PrintField(terminal, "Rule:  ", port.Rule);
        terminal.Out.WriteLine();
        if (!PrintDevices(terminal, port.Devices))
        {
            terminal.Say(port.Devices.Count > 0 ? "Nothing but a hub is plugged in." : "Nothing is plugged in.");
        }

        // Never wrapped, so that it can be pasted.
        foreach (var device in port.Devices.Select(status => status.Device).Where(device => !device.Hub))
        {
            terminal.Out.WriteLine($"\nA rule for {device.Name}; any part of it will do:");
            terminal.Out.WriteLine(
                $"  - {Rule.Describing(device.Id, device.Manufacturer, device.Product, device.Serial)}"
            );
        }

        PrintNotes(terminal, Describe(port.Waits));
    }

    private static void PrintVms(Terminal terminal, StatusReply status)
    {
        if (status.Vms.Count == 0)
        {
            terminal.Say($"{status.Config} has no VM yet.");
            return;
        }

        var table = new Table("VM", "STATE", "ADDRESS");
        foreach (var vm in status.Vms)
        {
            string? detached = status.Overrides.DetachedVms.Contains(vm.Name)
                ? $"detached by hand; 'hotplugger reset --vm {vm.Name}' ends that"
                : null;
            string? note = DeviceStatus.Join([vm.Reason ?? detached, .. vm.Remarks]);
            table.Add([vm.Name, Cell.Of(vm.State), vm.Address], note);
        }

        table.Print(terminal);
    }

    private static List<string> Describe(IReadOnlyList<WaitInfo> waits)
    {
        var byReason = waits.GroupBy(wait => wait.Reason, wait => wait.Port);
        return [.. byReason.Select(ports => $"{string.Join(", ", ports)} must wait: {ports.Key}.")];
    }

    private static void PrintField(Terminal terminal, string label, string text) =>
        terminal.Out.WriteLine(terminal.Wrap(text, label, new string(' ', label.Length)));

    private static void PrintNotes(Terminal terminal, List<string> notes)
    {
        if (notes.Count > 0)
        {
            terminal.Out.WriteLine();
            notes.ForEach(terminal.Say);
        }
    }
}
