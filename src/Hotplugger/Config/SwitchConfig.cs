namespace Hotplugger.Config;

/// <summary>A key whose left and right one are pressed together.</summary>
internal enum Chord
{
    None,
    CtrlCtrl,
    ShiftShift,
    AltAlt,
    MetaMeta,
}

/// <summary>Sockets that move together among the host and VMs.</summary>
/// <param name="Between">As the file has it, which may be not at all.</param>
internal sealed record SwitchConfig(IReadOnlyList<PortEntry> Ports, IReadOnlyList<string> Between, Chord Hotkey)
{
    /// <summary>Stands for the host among the VMs' names.</summary>
    public const string Host = "host";

    public IReadOnlyList<string> OrderAmong(IEnumerable<VmConfig> vms) =>
        Between.Count > 0 ? Between : [Host, .. vms.Select(vm => vm.Name)];
}
