using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Daemon;

/// <summary>What one daemon leaves for the next. Later releases must go on reading these files.</summary>
/// <param name="mayWrite">False for a daemon that is tried out without root.</param>
internal sealed class StoredState(string configPath, bool mayWrite, Action<string> warn)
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
        PublicJson.Default.RememberedPorts,
        "sockets may get other guest ports",
        warn
    );

    public Inheritance Inherit()
    {
        var intent = _intent.Read(StoredFormats.ReadIntent) ?? StoredIntent.None;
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

    /// <summary>Writes what the coordinator leaves, until <see cref="Close"/>.</summary>
    public Task RunAsync() =>
        mayWrite
            ? Task.WhenAll(Task.Run(_intent.RunAsync), Task.Run(_traces.RunAsync), Task.Run(_guestPorts.RunAsync))
            : Task.CompletedTask;

    public void Close()
    {
        _intent.Close();
        _traces.Close();
        _guestPorts.Close();
    }

    private void Remember(StoredIntent intent) => _intent.WriteSoon(IntentDocument.Of(intent));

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
