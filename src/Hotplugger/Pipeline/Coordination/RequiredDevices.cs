using Hotplugger.Config;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Pipeline.Coordination;

/// <param name="LastSeen">When the VM last had such a device. Null if not since the daemon started.</param>
internal sealed record MissingDevice(string Vm, Rule Rule, DateTimeOffset? LastSeen);

/// <summary>Notices when a running VM has been without a device of its <c>required</c> for too long, and when that is back.</summary>
internal sealed class RequiredDevices(Action<Notice> notify, TimeProvider time)
{
    /// <summary>Long enough for a replug, a reset and a sleep.</summary>
    public static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    /// <summary>By the rule's text, so that a reload keeps what is known.</summary>
    private readonly Dictionary<(VmEndpoint Vm, string Rule), Watch> _watches = [];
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
    public void Update(Ledger ledger)
    {
        if (!ReferenceEquals(_config, ledger.Scene.Config))
        {
            Load(ledger.Scene.Config);
        }

        foreach (var watch in _watches.Values)
        {
            Update(watch, ledger);
        }
    }

    private void Load(Configuration config)
    {
        var earlier = _watches.ToDictionary();
        _watches.Clear();
        _config = config;
        foreach (var vm in config.Vms)
        {
            foreach (var rule in vm.Required)
            {
                var key = (vm.Endpoint, $"{rule}");
                _watches[key] = (earlier.GetValueOrDefault(key) ?? new Watch(vm, rule)) with { Vm = vm };
            }
        }
    }

    private void Update(Watch watch, Ledger ledger)
    {
        var vm = ledger.Scene[watch.Vm];
        var attached = ledger
            .In(vm.Id)
            .Where(port => port.WorksInTarget && port.Device?.Target == vm.Id)
            .Select(port => port.Device);
        var found = attached
            .OfType<Plugged>()
            .FirstOrDefault(device => watch.Rule.Matches(device.Usb, ledger.Scene.Topology));
        if (found is not null || watch.IsMet)
        {
            watch.LastSeen = time.GetUtcNow();
        }

        watch.IsMet = found is not null;
        if (found is not null && watch.HasWarned)
        {
            watch.HasWarned = false;
            notify(
                new(
                    NoticeKind.Returned,
                    $"{vm.Name} has its required device again: {found.Named}",
                    vm.Name,
                    found.Named
                )
            );
        }

        bool isWanting = !watch.IsMet && vm.IsUp && !ledger.Scene.IsAsleep;
        watch.UnmetSince = isWanting ? watch.UnmetSince ?? time.Now() : null;
        watch.IsMissing = watch.UnmetSince + Patience <= time.Now();
        if (watch.IsMissing && !watch.HasWarned)
        {
            watch.HasWarned = true;
            notify(
                new(
                    NoticeKind.Warning,
                    $"{vm.Name} is missing a required device, {watch.Rule}; see 'hotplugger status'",
                    vm.Name
                )
            );
        }
    }

    private sealed record Watch(VmConfig Vm, Rule Rule)
    {
        public bool IsMet { get; set; }

        public TimeSpan? UnmetSince { get; set; }

        public bool IsMissing { get; set; }

        /// <summary>It stays set while the VM is off, so that one loss is one warning.</summary>
        public bool HasWarned { get; set; }

        public DateTimeOffset? LastSeen { get; set; }
    }
}
