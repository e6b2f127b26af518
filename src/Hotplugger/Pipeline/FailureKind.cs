namespace Hotplugger.Pipeline;

/// <summary>Why a verb has failed, for a script to test. The names are public.</summary>
internal enum FailureKind
{
    Failed,
    BadUsage,
    BadConfig,
    NoDaemon,
    PermissionDenied,
    InvalidPort,
    NoSuchPort,
    NoSuchVm,
    Cancelled,

    /// <summary>Something keeps a device from its place.</summary>
    Blocked,
    DiskBusy,

    /// <summary>A newer command has taken its sockets.</summary>
    Superseded,
}
