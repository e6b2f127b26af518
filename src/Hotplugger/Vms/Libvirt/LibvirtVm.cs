using System.Text.Json;
using System.Threading.Channels;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Libvirt;

/// <summary>A libvirt domain. libvirt itself gives QEMU access to each device, so its confinement stays on.</summary>
internal sealed class LibvirtVm : IVm
{
    private static readonly TimeSpan RemovalLimit = TimeSpan.FromSeconds(5);
    private static readonly VmView Silent = VmView.Silent(
        "does not answer through libvirt; it may be frozen or busy, and its devices follow when it answers",
        Backoff.Poll
    );
    private static readonly VmView Ended = VmView.Gone("is not running");
    private static readonly Refusal NoAnswer = new(RefusalKind.Later, "libvirt did not answer");

    // A call to a frozen domain would take one of libvirt's twenty workers away from all domains, for good.
    private static readonly Refusal Frozen = new(
        RefusalKind.Later,
        "the VM's process is frozen; the device follows when it runs again"
    );

    private readonly string _name;
    private readonly LibvirtPlace _place;
    private readonly DomainRegister _register;
    private readonly LibvirtLink _link;
    private readonly TimeProvider _time;
    private readonly Action _changed;
    private readonly Dictionary<DeviceKey, Hostdev> _hostdevs = [];

    /// <summary>Guest ports that have turned out to be taken, as by a device in <c>qemu:commandline</c>.</summary>
    private readonly HashSet<GuestAddress> _hiddenPorts = [];
    private readonly SavedStates _savedStates;
    private readonly StartWatch _startWatch;
    private LibvirtCalls? _calls;
    private Domain? _domain;
    private DomainXml? _xml;
    private DomainState? _state;
    private VmView _view = new(new Readiness.Unknown());
    private ExitWatch? _exit;

    /// <summary>Each item says whether an event was a removal.</summary>
    private ChannelWriter<bool>? _eventsSinceDetach;
    private bool _isMoving;
    private volatile bool _isStale = true;

    /// <summary>By default libvirt ends a guest that panics, and its state is then the same as after a killed QEMU.</summary>
    private volatile bool _hasPanicked;
    private Guid? _lastUuid;

    /// <param name="name">The domain's name or UUID.</param>
    public LibvirtVm(string name, LibvirtPlace place, DomainRegister register, TimeProvider time, Action changed)
    {
        _name = name;
        _place = place;
        _register = register;
        _time = time;
        _changed = changed;
        _savedStates = new SavedStates(place, time);
        _startWatch = new StartWatch(place, LookAgain);
        _link = new LibvirtLink(place, time, OnEvent);
    }

    public int? ProcessId { get; private set; }

    public VmStart Start =>
        _state?.Start switch
        {
            VmStart.Cold when _xml?.EndsAtReset == true => VmStart.ColdButEndsAtReset,
            VmStart.Cold when _xml?.IsConfidential == true => VmStart.ColdButConfidential,

            // qemu:commandline can add what the XML does not show.
            VmStart.Cold => QemuCommandLine.Of(ProcessId)?.KindOfColdStart ?? VmStart.Cold,
            var other => other ?? VmStart.Unknown,
        };

    private bool IsFrozen => ProcessId is { } pid && Processes.IsFrozen(pid);

    public void Doubt() => _isStale = true;

    public void DoubtReadiness() => _isStale = true;

    public async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
    {
        var access = await _link.OpenAsync(stop);
        if (access.Connection is not { } connection)
        {
            _calls = null;
            _view = OutOfReach(access);
            return _view;
        }

        if (_calls?.Connection != connection)
        {
            _calls = new LibvirtCalls(connection, _time, LookAgain, HasQemu);
            _isStale = true;
        }

        if (_startWatch.IsWanted != config.ColdPlug)
        {
            _startWatch.IsWanted = config.ColdPlug;
            _isStale = true;
        }

        if (_isStale)
        {
            _isStale = false;
            _view = await TryReadAsync(_calls, stop);
        }

        // Such a view ends with no event.
        if (_view.LookAgain is not null)
        {
            _isStale = true;
        }

        return _view;
    }

    /// <summary>It comes before the report, so that a state is mostly harmless by the time its devices go elsewhere.</summary>
    public async Task<Upkeep> TendAsync(CancellationToken stop)
    {
        if (
            _calls is null
            || _domain is not { } domain
            || _state is null
            || _view.Readiness is Readiness.Silent
            || _isMoving
        )
        {
            return _savedStates.Upkeep with { IsDone = true };
        }

        try
        {
            await _savedStates.SweepAsync(_calls, domain, _state.IsOff, stop);
            return _savedStates.Upkeep;
        }
        catch (Exception e) when (e is TimeoutException or IOException or LibvirtException)
        {
            // The next look says which it was. An event follows when libvirt or the domain is back.
            _isStale = true;
            return _savedStates.Upkeep;
        }
    }

    public Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop) =>
        Task.FromResult(Check(device, config));

    public async Task<Refusal?> AttachAsync(
        UsbDevice device,
        VmConfig config,
        PortWishes wishes,
        CancellationToken stop
    )
    {
        if (_xml?.PassesByAddress == true)
        {
            await Udev.AwaitNodeAsync(device.Key, stop);
        }

        foreach (var port in _xml?.PortsWithout(_hiddenPorts).For(device, config.Hubs, wishes) ?? [])
        {
            _hostdevs[device.Key] = new Hostdev(GuestPorts.Remark(device, port));
            var refusal = await ChangeAsync(
                (calls, domain, xml) => calls.AttachAsync(domain, xml.Hostdev(device, port, config.GuestReset), stop)
            );
            if (refusal is null || !QemuErrors.IsPortTaken(refusal.Reason))
            {
                return refusal;
            }

            _hiddenPorts.Add(port.Address);
        }

        return Check(device, config) ?? NoAnswer;
    }

    /// <summary>
    /// After each removal libvirt rebuilds the domain's AppArmor profile, and takes no other call meanwhile. So all
    /// removals are started before any is waited for, unless a revert could come between: libvirt would end such a
    /// removal on the snapshot's hostdev of that alias, and leave its device in the new QEMU for good.
    /// </summary>
    public async Task<Refusal?> DetachAsync(IReadOnlyList<DeviceKey> devices, CancellationToken stop)
    {
        if (IsFrozen)
        {
            return Frozen;
        }

        var events = Channel.CreateUnbounded<bool>();
        _eventsSinceDetach = events.Writer;
        List<Refusal?> refusals = [];
        bool needsOneJob = _savedStates.SnapshotMayListOurs;
        foreach (var device in devices)
        {
            refusals.Add(await ChangeAsync((calls, domain, xml) => RemoveAsync(calls, domain, xml, device)));
        }

        await AwaitRemovalsAsync(events.Reader, refusals.Count(refusal => refusal is null), stop);
        _eventsSinceDetach = null;
        return refusals.Find(refusal => refusal is not null);

        Task RemoveAsync(LibvirtCalls calls, Domain domain, DomainXml xml, DeviceKey device)
        {
            if (needsOneJob && xml.SingleOut(device) is { } hostdev)
            {
                return calls.DetachAsync(domain, hostdev, stop);
            }

            return calls.StartDetachAsync(domain, DomainXml.Alias(device), stop);
        }
    }

    public Task<Refusal?> WakeAsync(CancellationToken stop) =>
        ChangeAsync((calls, domain, _) => calls.WakeAsync(domain, stop));

    public Task<List<int>> ListCpuThreadsAsync(CancellationToken stop) => Task.FromResult<List<int>>([]);

    public async Task<Refusal?> RestartPausedAsync(TimeSpan mayRunFor, CancellationToken stop)
    {
        Refusal? doubt = null;
        return await ChangeAsync(RestartAsync) ?? doubt;

        async Task RestartAsync(LibvirtCalls calls, Domain domain, DomainXml xml)
        {
            var guest = new DomainRestart(calls, domain, _place, ProcessId, stop);
            doubt = await new FirmwareRestart(guest, _time).RunAsync(mayRunFor, stop);
        }
    }

    public Task<Refusal?> ResumeAsync(CancellationToken stop) =>
        ChangeAsync(
            async (calls, domain, _) =>
            {
                var guest = new DomainRestart(calls, domain, _place, ProcessId, stop);
                if (await guest.IsAsWeLeftItAsync(isPaused: true))
                {
                    await guest.ResumeAsync();
                }
            }
        );

    public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) =>
        Task.FromResult(
            _xml is null
                ? null
                : _xml.PortsWithout(_hiddenPorts).Survey(config.Hubs) with
                {
                    Warning = MacvtapRule.WarningFor(_xml),
                }
        );

    public async Task<VmDefinition> ReadDefinitionAsync(CancellationToken stop)
    {
        if (_calls is null || _domain is not { } domain)
        {
            return VmDefinition.Empty;
        }

        try
        {
            var persistent = await _calls.GetXmlAsync(domain, isPersistent: true, stop);
            string remedy = $"remove it with 'virsh edit {PlainText.Of(domain.Name)}'";
            var live = _xml?.OwnHostdevs("remove it with 'virsh detach-device', or restart the domain") ?? [];
            var hostdevs = persistent.OwnHostdevs(remedy).Concat(live).DistinctBy(hostdev => hostdev.Name);

            // As when a running domain's XML was defined anew.
            var leaks = persistent
                .Ours()
                .Select(leaked =>
                    $"has our hostdev {DomainXml.Alias(leaked.Key)} in its persistent XML, and so takes whatever has that number at its start, past the guards; {remedy}"
                );
            return new VmDefinition([.. hostdevs], [.. leaks]);
        }
        catch (Exception e) when (e is TimeoutException or IOException or LibvirtException)
        {
            return VmDefinition.Empty;
        }
    }

    public Task<QmpOutcome> ExecuteAsync(string command, JsonElement? arguments, CancellationToken stop) =>
        Task.FromResult(
            new QmpOutcome(
                default,
                $"is run by libvirt, which has its monitor; use 'virsh qemu-monitor-command {_name}'"
            )
        );

    public void Dispose()
    {
        _startWatch.Dispose();
        _exit?.Dispose();
        _link.Dispose();
        _register.Leave(this);
    }

    /// <summary>Any other event ends the wait, as the domain may be gone.</summary>
    private async Task AwaitRemovalsAsync(ChannelReader<bool> events, int count, CancellationToken stop)
    {
        for (int removed = 0; removed < count; removed++)
        {
            Task<bool> isRemoval = events.ReadAsync(CancellationToken.None).AsTask();
            Task wait = isRemoval.WaitAsync(RemovalLimit, _time, stop);
            await wait.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (!isRemoval.IsCompletedSuccessfully || !await isRemoval)
            {
                return;
            }
        }
    }

    private Refusal? Check(UsbDevice device, VmConfig config)
    {
        if (_xml is null)
        {
            return NoAnswer;
        }

        // Before libvirt 8.2, which ignores our override, such a hostdev would take any device that QEMU may open.
        if (_xml.Ours().Exists(listed => !listed.IsLive))
        {
            return new(RefusalKind.Later, "what its saved state listed has yet to be removed");
        }

        if (_xml.OthersPass(device.Key))
        {
            return new(
                RefusalKind.Busy,
                "the domain's own XML already passes it; remove that hostdev to let Hotplugger manage the device"
            );
        }

        if (device.GoesByAddress && !_xml.PassesByAddress)
        {
            return new(RefusalKind.Unsupported, $"{OddDevices.WhyByAddress}; {DomainXml.HowToPassByAddress}");
        }

        if (_xml.PassesByAddress && OddDevices.CheckByAddress(device) is { } tooFast)
        {
            return tooFast;
        }

        return IsFrozen ? Frozen : _xml.PortsWithout(_hiddenPorts).Check(device, config.Hubs);
    }

    private VmView OutOfReach(LibvirtAccess access)
    {
        if (!HasQemu())
        {
            string reason = $"is not running, and {access.Problem}";
            return access.IsResting ? VmView.Gone(reason, access.LookAgain) : VmView.Fault(reason, access.LookAgain);
        }

        // Its QEMU may end meanwhile, and nobody would tell.
        var lookAgain = access.LookAgain < Backoff.Poll ? access.LookAgain : Backoff.Poll;
        return VmView.Silent($"is out of reach: {access.Problem}", lookAgain);
    }

    private bool HasQemu() => DomainProcess.IsAlive(_place, _name);

    /// <summary>A domain with no QEMU holds nothing, nor does one whose guest has yet to start. The late answer brings the next look.</summary>
    private VmView Unanswered()
    {
        if (!HasQemu())
        {
            return Ended;
        }

        return _view.Readiness is Readiness.Gone ? _view : Silent;
    }

    private async Task<VmView> TryReadAsync(LibvirtCalls calls, CancellationToken stop)
    {
        try
        {
            var view = await ReadAsync(calls, stop);
            _link.Proven();
            return view;
        }
        catch (TimeoutException)
        {
            return Unanswered();
        }
        catch (IOException e)
        {
            return OutOfReach(_link.Drop(e));
        }
        catch (LibvirtException e) when (e.Code == LibvirtException.NoSuchDomain)
        {
            // A transient domain has ended between two calls.
            return Ended with { LookAgain = Backoff.Poll };
        }
        catch (LibvirtException e)
        {
            string why = $"cannot be read; libvirt says: {e.Message}";
            return HasQemu() ? VmView.Silent(why, Backoff.Poll) : VmView.Fault(why, Backoff.Poll);
        }
    }

    private async Task<VmView> ReadAsync(LibvirtCalls calls, CancellationToken stop)
    {
        // While it is null, every domain's events count, so a definition during the look-up is not missed.
        _domain = null;
        _xml = null;
        if (await calls.LookUpAsync(_name, stop) is not { } domain)
        {
            _register.Leave(this);
            return NotDefined(await calls.ListDomainsAsync(stop));
        }

        if (!_register.Enter(this, _place, domain.Uuid, freed: () => OnEvent(null)))
        {
            return VmView.Fault("is the same domain as another VM in the config; list its ports in one entry");
        }

        _domain = domain;
        _lastUuid = domain.Uuid;
        var state = await _startWatch.AskStateAsync(calls, domain, stop);
        _state = state;
        int? pid = DomainProcess.Pid(_place, domain.Name);

        // The kernel knows of QEMU's end before libvirt does, and libvirt's event waits for the release hook.
        bool hasEnded = pid is null && ProcessId is not null;
        if (state.IsOff || hasEnded)
        {
            _isMoving = false;
            _hostdevs.Clear();
            return new VmView(_hasPanicked ? Readiness.Panicked : Ended.Readiness, _startWatch.LookAgainIn(state));
        }

        Follow(pid);
        if (IsFrozen)
        {
            return VmView.Silent(
                "does not answer, as its process is frozen; its devices follow when it runs again",
                Backoff.Poll
            );
        }

        _isMoving = state.MayBeMoving && await calls.HasJobAsync(domain, isOff: false, stop);
        _xml = await calls.GetXmlAsync(domain, isPersistent: false, stop);
        var view = _isMoving
            ? new VmView(
                new Readiness.NotNow("is being saved or migrated; new devices follow when that ends"),
                Backoff.Poll
            )
            : new VmView(state.Readiness, state.Readiness is Readiness.NotNow ? Backoff.Poll : null);
        return view with { Devices = ListOurs(_xml), StartedAfter = _startWatch.LastSeenOff };
    }

    /// <summary>A revert replaces QEMU, and we may not have seen the domain off in between.</summary>
    private void Follow(int? pid)
    {
        if (pid == ProcessId)
        {
            return;
        }

        _hostdevs.Clear();
        _hiddenPorts.Clear();
        ProcessId = pid;
        _exit?.Dispose();
        _exit = pid is { } running ? ExitWatch.Start(running, LookAgain) : null;
    }

    private VmView NotDefined(List<Domain> domains)
    {
        string names =
            domains.Count == 0
                ? "none"
                : string.Join(", ", domains.Select(one => one.Name).Order(StringComparer.Ordinal));
        return VmView.Fault(
            $"is not in libvirt: {_place.Uri} has no domain '{_name}' (it has {PlainText.Excerpt(names)}); correct 'libvirt', or define the domain"
        );
    }

    private List<GuestDevice> ListOurs(DomainXml xml)
    {
        var listed = xml.Ours();
        foreach (var key in _hostdevs.Keys.Except(listed.Select(device => device.Key)).ToList())
        {
            _hostdevs.Remove(key);
        }

        return listed.ConvertAll(device =>
        {
            _hostdevs.TryAdd(device.Key, new Hostdev(remark: null));
            var hostdev = _hostdevs[device.Key];
            bool isOpen = ProcessId is not { } pid || hostdev.IsOpen(OpenFiles.In(pid, device.Key.Node).Count);
            return device with { IsLive = device.IsLive && isOpen, Remark = hostdev.Remark };
        });
    }

    private async Task<Refusal?> ChangeAsync(Func<LibvirtCalls, Domain, DomainXml, Task> change)
    {
        try
        {
            if (_calls is null || _domain is null || _xml is null)
            {
                return NoAnswer;
            }

            await change(_calls, _domain, _xml);
            return null;
        }
        catch (LibvirtException e)
        {
            var kind = e.Code == LibvirtException.TimedOut ? RefusalKind.Later : RefusalKind.Failed;
            return QemuErrors.MissingModule(e.Message) ?? new(kind, $"libvirt says: {e.Message}");
        }
        catch (Exception e) when (e is TimeoutException or IOException)
        {
            return NoAnswer;
        }
        finally
        {
            _isStale = true;
        }
    }

    private void LookAgain()
    {
        _isStale = true;
        _changed();
    }

    private void OnEvent(DomainEvent? happened)
    {
        bool isAboutAnother = happened is not null && _domain is { } own && happened.Subject.Uuid != own.Uuid;
        if (isAboutAnother)
        {
            return;
        }

        // A snapshot pauses and resumes a running domain. That of a paused one matters once a device leaves.
        bool hasLeftPausedDomain = happened?.Kind == Procedure.DeviceRemovedEvent && _state?.IsRunning != true;
        if (happened?.Kind is null or Procedure.LifecycleEvent || hasLeftPausedDomain)
        {
            _savedStates.Doubt();
        }

        bool isOurs = happened?.Subject.Uuid == _lastUuid;
        if (isOurs && happened is { Change: Lifecycle.Crashed or Lifecycle.Started or Lifecycle.Resumed })
        {
            _hasPanicked = happened.Change == Lifecycle.Crashed;
        }

        _isStale = true;
        _eventsSinceDetach?.TryWrite(happened?.Kind == Procedure.DeviceRemovedEvent);
        _changed();
    }

    /// <summary>What is known of one of our hostdevs beyond its XML.</summary>
    private sealed class Hostdev(string? remark)
    {
        private int? _firstCount;

        public string? Remark => remark;

        /// <summary>
        /// libvirt goes on listing a device that QEMU has closed. Each failed attach leaves QEMU with one more
        /// descriptor, so it is a drop in their number that tells.
        /// </summary>
        public bool IsOpen(int descriptors)
        {
            _firstCount ??= descriptors;
            return descriptors > 0 && descriptors >= _firstCount;
        }
    }
}
