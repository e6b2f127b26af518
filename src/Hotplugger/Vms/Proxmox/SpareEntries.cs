using System.Collections.Concurrent;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>
/// Has Proxmox add and delete our spares, so that the state which it saves is one that it can load. Any task may call,
/// but none that is connected to the VM: <c>qm</c> needs the socket. Each call returns what is in the way, or null.
/// </summary>
internal sealed class SpareEntries(TimeProvider time)
{
    public const string HasDevices = "it still has devices of ours";

    /// <summary><c>qm</c> itself waits ten seconds for the config's lock.</summary>
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(15);

    private readonly ConcurrentDictionary<int, Turns> _vms = [];

    /// <summary>Adds spares until the VM has this many. Those that are pending count, as more would be pending too.</summary>
    public async Task<string?> ProvideAsync(int id, int wanted, CancellationToken stop)
    {
        string? problem = null;
        for (int count = 1; count <= wanted && problem is null; count++)
        {
            problem = await ChangeAsync(id, config => config.SpareCount < count, AddAsync, stop);
        }

        return problem;

        Task<string?> AddAsync(ProxmoxConfig config, List<GuestDevice> ours) =>
            NextSpare.For(config, [.. ours.Select(device => device.Address)], out string? obstacle) is { } entry
                ? SetAsync(config, $"--{entry.Key}", entry.Value, stop)
                : Task.FromResult(obstacle);
    }

    public Task<string?> TakeBackAsync(int id, CancellationToken stop)
    {
        return ChangeAsync(id, config => config.OurEntries.Count > 0, DeleteAsync, stop);

        // The controller goes with the last entry, and takes along whatever is on it.
        Task<string?> DeleteAsync(ProxmoxConfig config, List<GuestDevice> ours) =>
            ours.Count == 0
                ? SetAsync(config, "--delete", string.Join(',', config.OurEntries.Select(entry => entry.Key)), stop)
                : Task.FromResult<string?>(HasDevices);
    }

    /// <summary>As a unit of its own, since our sandbox may not write to /etc.</summary>
    private static async Task<string?> SetAsync(
        ProxmoxConfig config,
        string option,
        string value,
        CancellationToken stop
    )
    {
        string[] command = ["qm", "set", $"{config.Id}", option, value, "--digest", config.Digest];
        string[] outside = ["systemd-run", "--quiet", "--collect", "--wait", "--pipe"];
        var result = await Processes.RunAsync([.. outside, .. command], Limit).WaitAsync(stop);
        return result.Problem is null
            ? null
            : $"'qm set {config.Id} {option} {value}' failed: {PlainText.Of(result.Problem.ReplaceLineEndings(" "))}";
    }

    private async Task<string?> ChangeAsync(
        int id,
        Func<ProxmoxConfig, bool> isNeeded,
        Func<ProxmoxConfig, List<GuestDevice>, Task<string?>> change,
        CancellationToken stop
    )
    {
        var vm = _vms.GetOrAdd(id, _ => new Turns(new SemaphoreSlim(1), new ReconnectPause(time)));
        await vm.Gate.WaitAsync(stop);
        try
        {
            using var file = new ConfigWatcher(id, time, changed: () => { });
            if (await file.ReadAsync(stop) is not { } config || !isNeeded(config))
            {
                return null;
            }

            if (config.Lock is { } reason)
            {
                return $"it is locked ({PlainText.Excerpt(reason)})";
            }

            // Each run of qm takes a second of CPU.
            if (vm.Pause.Rest is not null && vm.Failure?.Digest == config.Digest)
            {
                return vm.Failure?.Problem;
            }

            string? problem = await FindOurDevicesAsync(id, stop) is { } ours
                ? await change(config, ours)
                : "it does not answer";
            vm.Note(config, problem);
            return problem;
        }
        finally
        {
            vm.Gate.Release();
        }
    }

    /// <summary>Null if the VM runs and does not say.</summary>
    private async Task<List<GuestDevice>?> FindOurDevicesAsync(int id, CancellationToken stop)
    {
        try
        {
            using var socket = new ProxmoxSocket(id, time, changed: () => { });
            using var connection = await socket.ConnectAsync(stop);
            return connection is null ? [] : [.. (await new QemuObjects(connection, stop).OurDevicesAsync([])).Values];
        }
        catch (Exception e) when (e is TimeoutException or IOException or UnauthorizedAccessException)
        {
            return null;
        }
    }

    /// <summary>One VM's changes come one after the other.</summary>
    private sealed record Turns(SemaphoreSlim Gate, ReconnectPause Pause)
    {
        /// <summary>That of the last change, with the config that it met.</summary>
        public (string Digest, string Problem)? Failure { get; private set; }

        public void Note(ProxmoxConfig config, string? problem)
        {
            if (problem is null or HasDevices)
            {
                Failure = null;
                Pause.Forgive();
                return;
            }

            Failure = (config.Digest, problem);
            Pause.Start();
        }
    }
}
