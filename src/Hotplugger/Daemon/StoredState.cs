using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Daemon;

/// <summary>What one daemon leaves for the next. Later releases must go on reading these files.</summary>
internal sealed class StoredState(string configPath, Action<string> warn)
{
    private readonly StoredFile<IntentDocument> _intent = new(
        $"{ControlSocket.Folder}/overrides.json",
        StoredJson.Default.IntentDocument,
        "moves by hand and the switch's position are forgotten",
        warn
    );

    private readonly StoredFile<TracesDocument> _traces = new(
        $"{ControlSocket.Folder}/traces.json",
        ConfigJson.Default.TracesDocument,
        "devices of removed VMs and ports may need a replug",
        warn
    );

    // Unlike the others, it outlasts a reboot.
    private readonly StoredFile<RememberedPorts> _guestPorts = new(
        "/var/lib/hotplugger/guest-ports.json",
        StoredJson.Default.RememberedPorts,
        "sockets may get other guest ports",
        warn
    );

    public IEnumerable<string> Problems =>
        new[] { _intent.Problem, _traces.Problem, _guestPorts.Problem }.OfType<string>();

    /// <exception cref="CannotStartException">It is not known what was moved by hand, so any device could go to the wrong place.</exception>
    public Inheritance Inherit()
    {
        var intent = _intent.Read(StoredFormats.ReadIntent) ?? StoredIntent.None;
        if (_intent.Problem is not null)
        {
            throw new CannotStartException(
                "The daemon does not start without knowing what was moved by hand; the VMs keep their devices"
            );
        }

        var previous = _traces.Read(bytes => StoredFormats.ReadTraces(bytes, configPath)) ?? RestartState.None;
        var remembered = _guestPorts.Read(StoredFormats.ReadGuestPorts) ?? new([]);
        return new Inheritance(
            intent,
            Remember,
            previous,
            Remember,
            new GuestPortMemory(remembered, _guestPorts.WriteSoon)
        );
    }

    public void FlushIntent() => _intent.Flush();

    /// <summary>Writes what the coordinator leaves.</summary>
    public Task RunAsync(TimeProvider time, CancellationToken stop) =>
        Task.WhenAll(_intent.RunAsync(time, stop), _traces.RunAsync(time, stop), _guestPorts.RunAsync(time, stop));

    public void Flush()
    {
        _intent.Flush();
        _traces.Flush();
        _guestPorts.Flush();
    }

    private void Remember(Intent intent) => _intent.WriteSoon(IntentDocument.Of(intent));

    private void Remember(RestartState state)
    {
        var vms = new Dictionary<string, VmDocument>();
        foreach (var (index, vm) in state.Config.Vms.Index())
        {
            // A VM that has left the config may share its name with one that has come.
            string name = vms.ContainsKey(vm.Name) ? $"removed VM {index}" : vm.Name;
            vms[name] = VmDocument.Of(vm);
        }

        _traces.WriteSoon(new TracesDocument(vms, configPath, [.. state.Ports.Select(port => port.ToString())]));
    }
}
