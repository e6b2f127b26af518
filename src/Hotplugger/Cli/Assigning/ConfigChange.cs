using Hotplugger.Cli.Inspecting;
using Hotplugger.Cli.Steering;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Control.Switching;
using Hotplugger.Control.Varlink;
using Hotplugger.Linux;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Assigning;

/// <summary>What assign and unassign share: one edit of the config, the reload, and the report of what followed.</summary>
internal sealed class ConfigChange(Context context, string path, bool isForced)
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    /// <summary>As it was before the first write.</summary>
    private ConfigText? _original;

    public string Path => path;

    public string Folder => System.IO.Path.GetDirectoryName(System.IO.Path.GetFullPath(path)) ?? "/";

    private string RealFolder => System.IO.Path.GetDirectoryName(Files.RealPath(path)) ?? Folder;

    /// <exception cref="VarlinkException">It does not load, or cannot be written back.</exception>
    public (Configuration Config, ConfigText Source) Load()
    {
        var result = ConfigReader.Load(path);
        foreach (var problem in result.Problems)
        {
            context.Terminal.Remark(problem.In(path));
        }

        if (result is not { Config: { } config, Source: { } source })
        {
            throw VarlinkException.Failed("the config does not load, and is unchanged");
        }

        if (source.Text.Contains('\uFFFD'))
        {
            throw VarlinkException.Failed(
                $"{path} has characters that are not UTF-8 and would be lost; save it as UTF-8"
            );
        }

        return Files.IsWritable(RealFolder)
            ? (config, source)
            : throw VarlinkException.Failed($"cannot change {path}; use sudo");
    }

    /// <param name="edited">What the editor has returned.</param>
    /// <exception cref="VarlinkException">It found no edit.</exception>
    public string Checked(string? edited) =>
        edited
        ?? throw VarlinkException.Failed(
            $"cannot make this change to {path} without changing more; edit it by hand, as 'man hotplugger.yaml' shows. It is unchanged"
        );

    /// <param name="source">What <see cref="Load"/> has returned.</param>
    /// <param name="edited">What the editor has returned.</param>
    /// <exception cref="VarlinkException">It found no edit.</exception>
    public void Save(ConfigText source, string? edited)
    {
        (source with { Text = Checked(edited) }).Replace(path);
        _original ??= source;
    }

    /// <summary>Names each <c>devices</c> rule that decides about a device in these sockets. Returns whether there is one.</summary>
    /// <param name="config">As it is after the edit.</param>
    /// <param name="wanted">The VM that is meant to have them, or null for the host.</param>
    public bool WarnOfDeviceRules(Configuration config, IEnumerable<UsbPort> sockets, string? wanted)
    {
        var host = new HostSnapshot(context.Sysfs, config);
        bool hasWarned = false;
        foreach (var device in sockets.SelectMany(host.DevicesIn).Distinct())
        {
            var owners = host.Matcher.OwnerOf(device.Usb).Vms;
            if (owners is not [var owner, ..] || owner.Name == wanted)
            {
                continue;
            }

            if (owner.Devices.FirstOrDefault(rule => rule.Matches(device.Usb, host.Topology)) is { } rule)
            {
                context.Terminal.Remark(
                    $"Warning: {device} goes to {owner.Name} all the same, by the rule {rule} on line {rule.Place.Line}. "
                        + $"To take that rule out, run 'hotplugger unassign {device.Port} --device'."
                );
                hasWarned = true;
            }
        }

        return hasWarned;
    }

    /// <summary>Hold it from <see cref="Load"/> to the writing, so that two edits at once lose neither.</summary>
    public IDisposable? Lock() => Files.Lock(RealFolder);

    /// <summary>Has the daemon take the file up, and says where the sockets' devices are then.</summary>
    /// <param name="isChanged">If not, the daemon is only asked.</param>
    public async Task<int> ApplyAsync(IReadOnlyList<string> sockets, bool isChanged, bool json)
    {
        var terminal = context.Terminal;
        var daemon = await context.Daemon.TryCallAsync(DaemonInterface.GetStatus);
        List<DeviceStatusInfo> devices = [];
        if (daemon is null)
        {
            terminal.Remark(
                "Nothing has moved yet, as the daemon is not running; start it with 'systemctl enable --now hotpluggerd'."
            );
        }
        else if (Files.RealPath(daemon.Config) != Files.RealPath(path))
        {
            terminal.Remark($"Nothing has moved, as the daemon runs on another config, {daemon.Config}.");
        }
        else if (isChanged && await ReloadAsync() != ExitStatus.Done)
        {
            return ExitStatus.Failed;
        }
        else
        {
            devices = await Polling.UntilAsync(() => DevicesInAsync(sockets), Polling.AreAtRest, Patience);
            if (!json && !StatusVerb.PrintDevices(terminal, devices))
            {
                terminal.Remark("Nothing is plugged in there now.");
            }

            await WarnOfHotkeyAsync();
        }

        if (json)
        {
            terminal.Print(new AssignOutput(isChanged, sockets, devices), VerbJson.Default.AssignOutput);
        }

        return ExitStatus.Done;
    }

    /// <summary>The daemon refuses while a disk that would move is busy. The file must then not move it later.</summary>
    private async Task<int> ReloadAsync()
    {
        try
        {
            return await ReloadVerb.RunAsync(context, isForced);
        }
        catch (VarlinkException e) when (e.Error == VarlinkException.FailedError)
        {
            _original?.Replace(path);
            throw;
        }
    }

    /// <summary>A reload may have only just started its reader.</summary>
    private async Task WarnOfHotkeyAsync()
    {
        var status = await Polling.UntilAsync(
            () => context.Daemon.TryCallAsync(DaemonInterface.GetStatus),
            isFinal: reply => reply?.Switch?.HotkeyProblem is null,
            HotkeyReaders.LongestStart
        );
        if (status?.Switch?.HotkeyProblem is { } problem)
        {
            context.Terminal.Remark(StatusVerb.HotkeyWarning(problem));
        }
    }

    private async Task<List<DeviceStatusInfo>> DevicesInAsync(IReadOnlyList<string> sockets)
    {
        var devices = new List<DeviceStatusInfo>();
        foreach (string socket in sockets)
        {
            devices.AddRange(await DevicesInAsync(socket));
        }

        return [.. devices.Distinct()];
    }

    private async Task<IReadOnlyList<DeviceStatusInfo>> DevicesInAsync(string socket)
    {
        try
        {
            var port = await context.Daemon.CallAsync(DaemonInterface.GetPort, new PortParameters(socket));
            return port.Devices;
        }
        catch (VarlinkException)
        {
            // An entry that was removed may be of a controller that is gone.
            return [];
        }
    }
}
