using System.CommandLine;
using Hotplugger.Cli.Inspecting;
using Hotplugger.Cli.Steering;
using Hotplugger.Control;
using Hotplugger.Control.Switching;
using Hotplugger.Control.Varlink;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Assigning;

/// <summary>The options that every edit takes.</summary>
internal sealed class EditOptions
{
    private readonly Option<string> _config = Verbs.ConfigOption();
    private readonly Option<bool> _json = Verbs.JsonOption();
    private readonly Option<bool> _force = Verbs.ForceOption();
    private readonly Option<bool> _dryRun = new("--dry-run")
    {
        Description = "Show the change and the devices that would move, and write nothing",
    };

    public void AddTo(Command command) => Array.ForEach<Option>([_config, _json, _force, _dryRun], command.Add);

    public ConfigChange Read(ParseResult parsed, Context context) =>
        new(
            context,
            parsed.GetRequiredValue(_config),
            parsed.GetValue(_json),
            parsed.GetValue(_force),
            parsed.GetValue(_dryRun)
        );
}

/// <summary>
/// One edit of the config, as one transaction: it reads once, has the new config worked out and asked about, says what
/// will move, writes once, and has the daemon take that up.
/// </summary>
internal sealed record ConfigChange(Context Context, string Path, bool IsJson, bool IsForced, bool IsDryRun)
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    private Terminal Terminal => Context.Terminal;

    /// <summary>It also says what is in the way before the user has crawled under the desk.</summary>
    public Draft Begin(StatusReply? daemon = null)
    {
        var draft = new Draft(Context, Path, daemon);
        return IsDryRun || Files.IsWritable(System.IO.Path.GetDirectoryName(Files.RealPath(Path)) ?? "/")
            ? draft
            : throw VarlinkException.Failed($"cannot change {Path}; use sudo", FailureKind.PermissionDenied);
    }

    /// <param name="plan">Edits the draft, and asks its questions. It runs again if the file has changed meanwhile.</param>
    public async Task<int> RunAsync(Action<Draft> plan)
    {
        while (true)
        {
            var daemon = await Context.Daemon.TryCallAsync(DaemonInterface.GetStatus);
            var draft = Begin(
                daemon is not null && Files.RealPath(daemon.Config) == Files.RealPath(Path) ? daemon : null
            );
            plan(draft);
            var output = new AssignOutput(
                draft.IsChanged && !IsDryRun,
                draft.Sockets,
                [],
                draft.Diff(),
                new Forecast(draft).Moves()
            );
            Announce(output, draft);
            if (IsDryRun)
            {
                return Conclude(output);
            }

            if (!draft.IsChanged || FileSwap.TryReplace(Path, draft.Source.Bytes, draft.Source.Encode(draft.Text)))
            {
                return await ApplyAsync(draft, daemon, output);
            }

            Terminal.Remark($"{Path} has changed meanwhile, so the edit starts again.");
        }
    }

    private void Announce(AssignOutput output, Draft draft)
    {
        if (IsDryRun && !IsJson)
        {
            output.Diff.ToList().ForEach(line => Terminal.Out.WriteLine(PlainText.Of(line)));
        }

        string when = draft.Daemon is null ? ", once the daemon and the VMs run" : "";
        foreach (var (device, from, to) in output.Moves)
        {
            Terminal.Remark(
                $"{device.Name} on {device.Port} {(IsDryRun ? "would" : "will")} move from {from} to {to}{when}."
            );
        }

        if (IsDryRun)
        {
            Terminal.Remark("This was a dry run; nothing was written.");
        }
    }

    private async Task<int> ApplyAsync(Draft draft, StatusReply? daemon, AssignOutput output)
    {
        if (draft.Daemon is not null && draft.IsChanged && await ReloadAsync(draft) != ExitStatus.Done)
        {
            return ExitStatus.Failed;
        }

        draft.Changes.ForEach(Terminal.Remark);
        if (draft.Daemon is null)
        {
            Terminal.Remark(
                daemon is null
                    ? "Nothing has moved yet, as the daemon is not running; start it with 'systemctl enable --now hotpluggerd'."
                    : $"Nothing has moved, as the daemon runs on another config, {daemon.Config}."
            );
            return Conclude(output);
        }

        var devices = await Polling.UntilAsync(() => DevicesInAsync(draft.Sockets), Polling.AreAtRest, Patience);
        if (!IsJson && !StatusVerb.PrintDevices(Terminal, devices))
        {
            Terminal.Remark("Nothing is plugged in there now.");
        }

        await WarnOfHotkeyAsync();
        return Conclude(output with { Devices = devices });
    }

    private int Conclude(AssignOutput output)
    {
        if (IsJson)
        {
            Terminal.Print(output, VerbJson.Default.AssignOutput);
        }

        return ExitStatus.Done;
    }

    /// <summary>The daemon refuses while a disk that would move is busy. The file must then not move it later.</summary>
    private async Task<int> ReloadAsync(Draft draft)
    {
        try
        {
            return await ReloadVerb.RunAsync(Context, IsForced);
        }
        catch (VarlinkException)
        {
            FileSwap.TryReplace(Path, draft.Source.Encode(draft.Text), draft.Source.Bytes);
            throw;
        }
        catch (NoDaemonException e)
        {
            throw new NoDaemonException($"{Path} was changed, but {e.Message}. Then run 'hotplugger reload'");
        }
    }

    /// <summary>A reload may have only just started its reader.</summary>
    private async Task WarnOfHotkeyAsync()
    {
        var status = await Polling.UntilAsync(
            () => Context.Daemon.TryCallAsync(DaemonInterface.GetStatus),
            isFinal: reply => reply?.Switch?.HotkeyProblem is null,
            HotkeyReaders.LongestStart
        );
        if (status?.Switch?.HotkeyProblem is { } problem)
        {
            Terminal.Remark(StatusVerb.HotkeyWarning(problem));
        }
    }

    private async Task<List<DeviceStatusInfo>> DevicesInAsync(IReadOnlyList<string> sockets)
    {
        var devices = new List<DeviceStatusInfo>();
        foreach (string socket in sockets)
        {
            try
            {
                devices.AddRange(
                    (await Context.Daemon.CallAsync(DaemonInterface.GetPort, new PortParameters(socket))).Devices
                );
            }
            catch (VarlinkException e) when (e.Kind == FailureKind.NoSuchPort)
            {
                // An entry that was removed may be of a controller that is gone.
            }
        }

        return [.. devices.Distinct()];
    }
}
