using Hotplugger.Config;

namespace Hotplugger.Pipeline.Records;

/// <param name="LastSeen">When the VM last had such a device. Null if not since the daemon started.</param>
internal sealed record MissingDevice(string Vm, Rule Rule, DateTimeOffset? LastSeen);

/// <summary>Notices when a running VM has been without a device of its <c>required</c> for too long, and when that is back.</summary>
internal sealed class RequiredDevices(Ledger ledger, Announcer announcer, TimeProvider time)
{
    /// <summary>Long enough for a replug, a reset and a sleep.</summary>
    public static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    /// <summary>By the rule's text, so that a reload keeps what is known.</summary>
    private readonly Dictionary<(TrackedVm Vm, string Rule), Watch> _watches = [];
    private Configuration? _config;

    public TimeSpan? NextDue =>
        _watches.Values.Where(watch => !watch.IsMissing).Min(watch => watch.UnmetSince + Patience);

    public List<MissingDevice> Missing() =>
        [
            .. _watches
                .Values.Where(watch => watch.IsMissing)
                .Select(watch => new MissingDevice(watch.Vm.Name, watch.Rule, watch.LastSeen)),
        ];

    /// <summary>Call it after each change to the ledger.</summary>
    public void Update()
    {
        if (!ReferenceEquals(_config, ledger.Config))
        {
            Load(ledger.Config);
        }

        foreach (var watch in _watches.Values)
        {
            Update(watch);
        }
    }

    private void Load(Configuration config)
    {
        var earlier = _watches.ToDictionary();
        _watches.Clear();
        _config = config;
        foreach (var vm in config.Vms.Select(ledger.VmOf))
        {
            foreach (var rule in vm.Config.Required)
            {
                var key = (vm, $"{rule}");
                _watches[key] = earlier.GetValueOrDefault(key) ?? new Watch(vm, rule);
            }
        }
    }

    private void Update(Watch watch)
    {
        var attached = watch.Vm.Owned.Where(device =>
            device.State is { Custody: Custody.InVm } && device.State.Holder == watch.Vm
        );
        var found = attached.FirstOrDefault(device => watch.Rule.Matches(device.Usb, ledger.Topology));
        if (found is not null || watch.IsMet)
        {
            watch.LastSeen = time.GetUtcNow();
        }

        watch.IsMet = found is not null;
        if (found is not null && watch.HasWarned)
        {
            watch.HasWarned = false;
            announcer.Returned(watch.Vm, found.Named);
        }

        bool isWanting = !watch.IsMet && watch.Vm.IsUp && !ledger.Sleep.IsOn;
        watch.UnmetSince = isWanting ? watch.UnmetSince ?? time.Now() : null;
        watch.IsMissing = watch.UnmetSince + Patience <= time.Now();
        if (watch.IsMissing && !watch.HasWarned)
        {
            watch.HasWarned = true;
            announcer.Missing(watch.Vm, watch.Rule);
        }
    }

    private sealed class Watch(TrackedVm vm, Rule rule)
    {
        public TrackedVm Vm => vm;

        public Rule Rule => rule;

        public bool IsMet { get; set; }

        public TimeSpan? UnmetSince { get; set; }

        public bool IsMissing { get; set; }

        /// <summary>It stays set while the VM is off, so that one loss is one warning.</summary>
        public bool HasWarned { get; set; }

        public DateTimeOffset? LastSeen { get; set; }
    }
}
