using Hotplugger.Control.Varlink;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Control.Methods;

/// <summary><c>replug --power</c>. A refusal is a <see cref="VarlinkException"/>.</summary>
internal sealed class PowerCycle(
    Coordinator coordinator,
    Sysfs sysfs,
    PortPower power,
    ReservedPorts reserved,
    TimeProvider time
)
{
    /// <summary>Long enough for a device's capacitors to drain.</summary>
    private static readonly TimeSpan TimeOff = TimeSpan.FromSeconds(2);

    private static readonly TimeSpan TimeToConnect = TimeSpan.FromSeconds(2);
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(100);

    /// <summary>The devices outside the socket that would lose their power with it.</summary>
    public static List<SeenDevice> Bystanders(LedgerView view, Dictionary<UsbPort, PowerSwitching> halves)
    {
        var hubs = halves.Where(half => half.Value == PowerSwitching.Together).Select(half => half.Key.Parent);
        var reached = hubs.SelectMany(view.Topology.PortsOf).SelectMany(view.Below);
        return [.. reached.Except(halves.Keys.SelectMany(view.Below))];
    }

    /// <param name="announce">Tells the core of it, once the socket's disks have paused.</param>
    public async Task<ReplugReply> RunAsync(LedgerView view, UsbPort port, Func<Task> announce)
    {
        var halves = HalvesOf(port, view.Topology);
        var before = view.Below(port).FindAll(device => !device.Usb.IsHub);
        if (Objection(view, halves, before) is { } objection)
        {
            throw VarlinkException.Failed($"{objection}; nothing was changed");
        }

        await announce();
        await SwitchOffAndOnAsync([.. halves.Keys]);
        await ShowToKernelAsync([.. halves.Keys]);
        bool cutsPower = !halves.ContainsValue(PowerSwitching.None) && !view.Topology.IsUndecided(port);
        return new ReplugReply(Reports.Statuses(await AwaitReturnAsync(port, before)), cutsPower);
    }

    private Dictionary<UsbPort, PowerSwitching> HalvesOf(UsbPort port, Topology topology)
    {
        UsbPort[] halves = [port, topology.OtherHalf(port) ?? port];
        if (port.IsRoot || !halves.All(power.CanSwitch))
        {
            throw VarlinkException.Failed(
                $"the kernel has no switch for {topology.NameOf(port)}; that needs a single socket, and Linux 6.0"
            );
        }

        return halves
            .Distinct()
            .ToDictionary(half => half, half => power.SwitchingOf(half.Parent, topology.IsSuperSpeed(half)));
    }

    private string? Objection(LedgerView view, Dictionary<UsbPort, PowerSwitching> halves, List<SeenDevice> devices)
    {
        if (Bystanders(view, halves) is [var other, ..])
        {
            return $"its hub switches all its ports together, so {other.Named} would lose its power too; move one of them";
        }

        if (devices.Count > 1)
        {
            return $"that would reach both {devices[0].Named} and {devices[1].Named}; name the socket of one";
        }

        var openFiles = new OpenFiles(time);
        var uses = devices
            .Where(device => device.Custody != Custody.Vm)
            .Select(device => (device.Named, Use: UseFinder.FindAny(sysfs, openFiles, device.Usb)));
        return uses.Where(one => one.Use is not null)
            .Select(one => $"the host is using {one.Named}: {one.Use?.Description}")
            .FirstOrDefault();
    }

    /// <summary>A USB 3 socket keeps its power until both halves are off.</summary>
    private async Task SwitchOffAndOnAsync(List<UsbPort> halves)
    {
        try
        {
            if (halves.Select(power.SwitchOff).FirstOrDefault(error => error != 0) is not 0 and var error)
            {
                throw VarlinkException.Failed($"the kernel cannot switch the socket off: {Files.Describe(error)}");
            }

            await Task.Delay(TimeOff, time);
        }
        catch (IOException e)
        {
            throw VarlinkException.Failed($"the socket was left on, as no note of it can be stored: {e.Message}");
        }
        finally
        {
            halves.ForEach(power.SwitchOn);
        }
    }

    /// <summary>A port that has not really lost its power may signal no new connection, as on a host that is a VM itself.</summary>
    private async Task ShowToKernelAsync(List<UsbPort> halves)
    {
        var deadline = time.Now() + TimeToConnect;
        while (time.Now() < deadline)
        {
            if (halves.Exists(half => sysfs.KeyAt(half) is not null))
            {
                return;
            }

            await Task.Delay(Glance, time);
        }

        var emptyHubs = halves.Select(half => half.Parent).Except(sysfs.Occupied().Select(port => port.Parent));
        await Task.WhenAll(emptyHubs.Select(hub => coordinator.RunInLaneAsync(hub, () => reserved.Rest(hub))));
    }

    /// <summary>A device that had hung may not have been listed at all.</summary>
    private async Task<List<SeenDevice>> AwaitReturnAsync(UsbPort port, List<SeenDevice> before)
    {
        var deadline = time.Now() + PortPower.LongestCycle;
        while (true)
        {
            var view = await coordinator.ViewAsync();
            var back = view.Below(port)
                .Find(device => !device.Usb.IsHub && !before.Exists(old => old.Usb.Key == device.Usb.Key));
            bool wasInVm = before.Exists(old => old.Custody == Custody.Vm);
            bool isAtRest = back is { Custody: not Custody.Between, Status.State: not ReportedState.Attaching };
            if (back is not null && isAtRest && (back.Custody == Custody.Vm || !wasInVm))
            {
                return [back];
            }

            // A 'delay' can be longer.
            if (time.Now() > deadline && back?.Status.State != ReportedState.Attaching)
            {
                string what = back is null
                    ? "no device has connected; see 'journalctl -k'"
                    : $"{back.Named} is not back in its VM: {back.Status.Reason}";
                throw VarlinkException.Failed($"the socket was switched off and on, but {what}");
            }

            await Task.Delay(Glance, time);
        }
    }
}
