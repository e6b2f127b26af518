using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Libvirt;

/// <summary>
/// A domain in a user's own libvirt. That libvirt cannot give its QEMU access to a device, so we do, for the
/// moment of the attach. And it is not trusted, so what it says it holds is checked with the kernel.
/// </summary>
/// <param name="domainAt">Makes the domain, once the account is known.</param>
internal sealed class SessionVm(string user, Func<LibvirtPlace, LibvirtVm> domainAt, Sysfs sysfs, NodeLoans loans) : IVm
{
    /// <summary>More than a domain has ports for.</summary>
    private const int MaxDevices = 128;

    /// <summary>Those that we have attached, and have not asked back.</summary>
    private readonly HashSet<DeviceKey> _given = [];
    private IReadOnlyList<GuestDevice> _listed = [];
    private LibvirtVm? _domain;
    private uint _userId;
    private bool _isAnswering;

    public int? ProcessId => _domain?.ProcessId;

    public VmStart Start => _domain?.Start ?? VmStart.Unknown;

    private LibvirtVm Domain => _domain ?? throw new InvalidOperationException("The domain was never seen running.");

    public void Doubt() => _domain?.Doubt();

    public void DoubtReadiness() => _domain?.DoubtReadiness();

    public async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
    {
        if (_domain is null && Accounts.UserId(user) is { } id)
        {
            _userId = id;
            _domain = domainAt(LibvirtPlace.OfSession(id));
        }

        if (_domain is null)
        {
            // A directory service may know the account later.
            return VmView.Fault(
                $"cannot be reached: there is no account '{user}'; correct 'user'",
                TimeSpan.FromSeconds(30)
            );
        }

        var view = await _domain.InspectAsync(config, stop);
        _isAnswering = view.Readiness is not Readiness.Silent;
        if (!_isAnswering)
        {
            // Without a loan, no late command can open a device. So silence holds on only to what is open.
            bool holdsAny = _listed.Any(device => IsOpenInQemu(device.Key));
            return holdsAny ? view : VmView.Fault($"{view.Readiness.Why}", view.LookAgain);
        }

        _listed = [.. view.Devices.Take(MaxDevices)];
        _given.IntersectWith(_listed.Select(device => device.Key));

        return view with
        {
            Devices = [.. _listed.Where(device => IsBelieved(device.Key))],
        };
    }

    public async Task<Upkeep> TendAsync(CancellationToken stop)
    {
        if (_domain is null || !_isAnswering)
        {
            return new Upkeep();
        }

        // As after a restore. It is not reported, so no step will remove it.
        var leftOver = _listed.FirstOrDefault(device => !device.IsLive && !IsBelieved(device.Key));
        bool isStuck = leftOver is not null && await _domain.DetachAsync([leftOver.Key], stop) is not null;

        var upkeep = await _domain.TendAsync(stop);
        return upkeep with { IsDone = upkeep.IsDone && !isStuck };
    }

    public Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop) =>
        Domain.CheckAsync(device, config, stop);

    public async Task<Refusal?> AttachAsync(
        UsbDevice device,
        VmConfig config,
        PortWishes wishes,
        CancellationToken stop
    )
    {
        // An entry that QEMU had closed before this daemon started would be in the way.
        bool isListed = _listed.Any(listed => listed.Key == device.Key);
        if (isListed && await Domain.DetachAsync([device.Key], stop) is { } stuck)
        {
            return stuck;
        }

        await Udev.AwaitNodeAsync(device.Key, stop);
        return await loans.DuringAsync(device.Key, _userId, () =>
        {
            _given.Add(device.Key);
            return Domain.AttachAsync(device, config, wishes, stop);
        });
    }

    public Task<Refusal?> DetachAsync(IReadOnlyList<DeviceKey> devices, CancellationToken stop)
    {
        _given.ExceptWith(devices);
        return Domain.DetachAsync(devices, stop);
    }

    public Task<Refusal?> WakeAsync(CancellationToken stop) => Domain.WakeAsync(stop);

    public Task<List<int>> ListCpuThreadsAsync(CancellationToken stop) => Domain.ListCpuThreadsAsync(stop);

    public Task<Refusal?> RestartPausedAsync(TimeSpan mayRunFor, CancellationToken stop) =>
        Domain.RestartPausedAsync(mayRunFor, stop);

    public Task<Refusal?> ResumeAsync(CancellationToken stop) => Domain.ResumeAsync(stop);

    public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) => Domain.SurveyAsync(config, stop);

    public Task<VmDefinition> ReadDefinitionAsync(CancellationToken stop) =>
        _domain?.ReadDefinitionAsync(stop) ?? Task.FromResult(VmDefinition.Empty);

    public Task<QmpOutcome> ExecuteAsync(string command, JsonElement? arguments, CancellationToken stop) =>
        _domain?.ExecuteAsync(command, arguments, stop) ?? Task.FromResult(new QmpOutcome(default, "is not running"));

    public void Dispose() => _domain?.Dispose();

    /// <summary>By merely listing a device, it could keep that from its owner. One that is unplugged is only to be tidied away.</summary>
    private bool IsBelieved(DeviceKey device) =>
        _given.Contains(device) || !sysfs.IsPresent(device) || IsOpenInQemu(device);

    private bool IsOpenInQemu(DeviceKey device) =>
        ProcessId is { } pid && OpenFiles.In(pid, device.Node).Exists(descriptor => descriptor.MayWrite);
}
