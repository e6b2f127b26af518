using Hotplugger.Config;
using Hotplugger.Pipeline.Booting;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.HostWork;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>From an attacher, which waits for its next step.</summary>
internal sealed record Exchange(Report Report, TaskCompletionSource<Step> NextStep) : Message;

/// <summary>Keeps one attacher running for each VM. Only the coordinator's task uses this.</summary>
internal sealed class Attachers(
    Surroundings world,
    HostWorker worker,
    Scanner scanner,
    GuestPortMemory guestPorts,
    Func<Message, ValueTask> post,
    CancellationToken stop
)
{
    private readonly List<Task> _tasks = [];
    private Dictionary<VmEndpoint, VmMailbox> _mailboxes = [];

    public VmMailbox this[VmEndpoint vm] => _mailboxes[vm];

    public void Follow(Scene scene)
    {
        _tasks.RemoveAll(task => task.IsCompleted);
        _mailboxes = scene.Vms.Values.ToDictionary(vm => vm.Id, MailboxOf);
    }

    /// <summary>Has these ports' devices examined, where they are in VMs.</summary>
    public void Signal(IEnumerable<PortState> ports, DeviceSign sign)
    {
        foreach (var guest in ports.Select(port => port.Guest).OfType<Guest>())
        {
            this[guest.Vm].Signs.Add(guest.Key, sign);
        }
    }

    public Task WhenEnded() => Task.WhenAll(_tasks);

    private VmMailbox MailboxOf(KnownVm vm)
    {
        if (_mailboxes.TryGetValue(vm.Id, out var mailbox))
        {
            mailbox.Config = vm.Config;
            return mailbox;
        }

        mailbox = new VmMailbox(vm.Config);
        _tasks.Add(RunAsync(mailbox));
        return mailbox;
    }

    private async Task RunAsync(VmMailbox mailbox)
    {
        // Off the coordinator's thread.
        await Task.Yield();
        try
        {
            using var vm = world.Vms(mailbox.Config.Endpoint, mailbox.Wake.Send);
            using var health = new HealthMonitor(vm, world.Host, worker, mailbox.Signs, world.Time);
            using var coldPlug = new ColdPlug(() => mailbox.Config, vm, world.Starts, world.Time, world.Notify);
            await new Attacher(mailbox, vm, health, coldPlug, worker, scanner, guestPorts, world).RunAsync(
                ExchangeAsync,
                stop
            );
        }
        catch (Exception e) when (!stop.IsCancellationRequested)
        {
            await post(new Crashed(e));
        }
    }

    private async Task<Step> ExchangeAsync(Report report)
    {
        var nextStep = new TaskCompletionSource<Step>(TaskCreationOptions.RunContinuationsAsynchronously);
        await post(new Exchange(report, nextStep));
        return await nextStep.Task.WaitAsync(stop);
    }
}
