namespace Hotplugger.Vms.Proxmox;

/// <summary>What Proxmox itself is doing with a VM whose QEMU runs. <see cref="After"/> touches nothing.</summary>
/// <param name="Obstacle">Why it gets nothing now, as a phrase that follows its name.</param>
internal abstract record Standing(string? Obstacle)
{
    /// <param name="config">Null if it cannot be read.</param>
    public Standing After(int id, ProxmoxConfig? config, int pid, bool hasNeverRun)
    {
        // A backup starts a stopped VM without running it, and lifts its lock about when it ends it.
        bool isForBackup = this == new StartedForBackup(pid) || config?.Lock == "backup";
        if (isForBackup && hasNeverRun)
        {
            return new StartedForBackup(pid);
        }

        if (config is null)
        {
            return new WithoutConfig(id);
        }

        return config.IsLockedForItsState ? new Locked(id, $"{config.Lock}") : new Free();
    }

    /// <summary>A guest that runs keeps its sockets through a lock. One that may never run here has no claim to them.</summary>
    public Readiness ToReadiness(VmView ofQemu)
    {
        if (Obstacle is null || !ofQemu.Readiness.Answers)
        {
            return ofQemu.Readiness;
        }

        bool isInUse = this is Locked || ofQemu.Devices.Count > 0;
        return isInUse ? new Readiness.NotNow(Obstacle) : new Readiness.Gone(Obstacle);
    }

    public sealed record Free() : Standing(Obstacle: null);

    /// <summary>Its memory is being saved, moved or loaded.</summary>
    public sealed record Locked(int Id, string Lock)
        : Standing(
            $"is locked ({Lock}), and new devices follow when that ends; if no task is at work on it, the lock was left behind: run 'qm unlock {Id}'"
        );

    /// <summary>So it is while a VM migrates here.</summary>
    public sealed record WithoutConfig(int Id)
        : Standing($"gets nothing until {ProxmoxConfig.PathOf(Id)} can be read; see 'systemctl status pve-cluster'");

    /// <param name="Pid">Of the QEMU that the backup has started.</param>
    public sealed record StartedForBackup(int Pid)
        : Standing("was started only for a backup; its devices follow when it runs");
}
