using System.Runtime.InteropServices;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Microsoft.Extensions.Hosting;

namespace Hotplugger.Daemon;

/// <summary>The host's lifetime, driven by signals.</summary>
internal sealed class Signals : IHostLifetime, IDisposable
{
    /// <summary>SIGUSR1, the unit's <c>RestartKillSignal</c>.</summary>
    private const PosixSignal RestartSignal = (PosixSignal)10;

    private readonly IHostApplicationLifetime _application;
    private readonly PosixSignalRegistration[] _handlers;

    public Signals(IHostApplicationLifetime application)
    {
        _application = application;

        // The runtime leaves a signal alone that was ignored at the start, as SIGHUP is under nohup.
        Terminals.HeedHangUps();
        Terminals.HeedInterrupts();
        _handlers =
        [
            On(PosixSignal.SIGHUP, Reload.Send),
            On(PosixSignal.SIGTERM, Stop),
            On(PosixSignal.SIGINT, Stop),
            On(RestartSignal, Restart),
        ];
    }

    public WakeSignal Reload { get; } = new();

    /// <summary>Another daemon follows at once, so reserved devices are not to go to the host in between.</summary>
    public bool IsRestart { get; private set; }

    public void Stop() => _application.StopApplication();

    public Task WaitForStartAsync(CancellationToken cancellationToken) => Task.CompletedTask;

    public Task StopAsync(CancellationToken cancellationToken) => Task.CompletedTask;

    public void Dispose()
    {
        foreach (var handler in _handlers)
        {
            handler.Dispose();
        }
    }

    private static PosixSignalRegistration On(PosixSignal signal, Action action) =>
        PosixSignalRegistration.Create(signal, context =>
        {
            context.Cancel = true;
            action();
        });

    private void Restart()
    {
        IsRestart = true;
        Stop();
    }
}
