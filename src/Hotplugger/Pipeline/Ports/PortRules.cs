using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Ports;

/// <summary>The promises: which VM a port's device is for, and when the host's drivers are kept off.</summary>
internal static class PortRules
{
    /// <summary>What is in the way for this many tries, a third of a second, is no passing matter.</summary>
    private const int LastingTries = 3;

    /// <summary>A VM that may have it has yet to report, or a rule needs what has yet to be read.</summary>
    public static bool IsUndecided(PortState port, Scene scene) =>
        port.Wanted.Ownership == Ownership.Unknown || AwaitsReport(port, scene);

    public static bool AwaitsReport(PortState port, Scene scene) =>
        port.Wanted.Owners.Concat(port.Wanted.MayKeepDisk).Any(vm => scene[vm].Readiness is Readiness.Unknown);

    /// <summary>A running VM keeps what it has, also while that is mended. Otherwise the first running one in the file gets it.</summary>
    public static KnownVm? TargetOf(PortState port, Plugged device, Scene scene)
    {
        var holders = port
            .Guests.Where(guest => guest.Key == device.Key && MayKeep(guest, port))
            .OrderBy(guest => guest.Stage == Stage.Broken);
        if (holders.Select(guest => scene.IfUp(guest.Vm)).FirstOrDefault(vm => vm is not null) is { } holder)
        {
            return holder;
        }

        var last = scene.IfUp(device.LastUser == LastUser.Vm ? device.Target : port.Expected);

        // A disk that connects anew goes back also to a VM that had it only because it is one.
        bool isBackInIt =
            device.LastUser == LastUser.Nobody && port.Wanted.MayKeepDisk.Any(vm => vm.Endpoint == last?.Id);
        if (last is not null && (port.Wanted.IsOwner(last.Id) || isBackInIt))
        {
            return last;
        }

        return IsUndecided(port, scene)
            ? null
            : port.Wanted.Owners.Select(vm => scene[vm]).FirstOrDefault(vm => vm.IsUp);
    }

    /// <summary>The VM for which the port, or the device on it, is kept from the host. With none, the device is the host's.</summary>
    public static KnownVm? KeeperOf(PortState port, Scene scene)
    {
        var listing = port.Wanted.Listing.Select(vm => scene[vm]);
        if (port.Device is not { } device)
        {
            return scene.IfUp(port.Expected)
                ?? listing.FirstOrDefault(vm =>
                    vm.Config.Reserve == Reserve.Always || (vm.IsUp && vm.Config.Reserve == Reserve.Running)
                );
        }

        if (device.Target is { } target && !IsTurnedDown(port, device, scene[target], scene))
        {
            return scene[target];
        }

        return listing.FirstOrDefault(vm => vm.Config.Reserve == Reserve.Always && port.Wanted.IsOwner(vm.Id));
    }

    /// <summary>
    /// A port is held while it is kept for a VM, and the host is not using its device. <c>reserve: never</c> leaves it
    /// open, but for a device that would otherwise meet the host's drivers again and again.
    /// </summary>
    public static bool IsToBeHeld(PortState port, Scene scene, TimeSpan now)
    {
        if (scene.Phase != Phase.Running || !scene.Topology.Exists(port.Port))
        {
            return false;
        }

        if (port.Unread is not null || (port.Device is { Target: null } && IsUndecided(port, scene)))
        {
            return port.Claim.Hold != Hold.Open;
        }

        return KeeperOf(port, scene) is { } keeper
            && AsksForHold(keeper, port)
            && !IsUsedByHost(port, keeper, scene, now);
    }

    public static bool AsksForHold(KnownVm keeper, PortState port) =>
        keeper.Config.Reserve != Reserve.Never || port.Expected is not null || port.Wanted.IsSwitched;

    public static bool IsForHost(PortState port, Scene scene, TimeSpan now)
    {
        if (port.Guest is { } guest && !IsStranded(guest, scene))
        {
            return false;
        }

        if (scene.Phase != Phase.Running)
        {
            return scene.Phase == Phase.Stopping;
        }

        return KeeperOf(port, scene) is { } keeper ? IsUsedByHost(port, keeper, scene, now) : !IsUndecided(port, scene);
    }

    public static bool MustLeave(Guest guest, PortState port, Scene scene)
    {
        if (guest.Stage is Stage.Taking or Stage.Adding)
        {
            return false;
        }

        if (port.Unread is not null)
        {
            return guest.Stage == Stage.Broken || scene[guest.Vm].IsRetiring;
        }

        // An earlier release may have attached what cannot work.
        return port.Device is not { } device
            || (guest.Key, guest.Vm, guest.Stage) != (device.Key, device.Target, Stage.Working)
            || OddDevices.Check(device.Usb) is not null;
    }

    /// <summary>No disk leaves a running VM in the middle of a transfer.</summary>
    public static bool AwaitsLull(Guest guest, PortState port, Scene scene) =>
        guest.Stage == Stage.Working
        && port.Device is { Usb.StaysPut: true } device
        && device.Key == guest.Key
        && scene[guest.Vm].IsUp;

    private static bool MayKeep(Guest guest, PortState port) =>
        port.Wanted.IsOwner(guest.Vm)
        || port.Wanted.Ownership == Ownership.Unknown
        || (guest.Stage == Stage.Working && port.Wanted.MayKeepDisk.Any(vm => vm.Endpoint == guest.Vm));

    /// <summary>It cannot be used there, and its VM does not give it up.</summary>
    private static bool IsStranded(Guest guest, Scene scene) =>
        guest.Stage == Stage.Broken && guest.ObstacleIn(scene) is not null;

    /// <summary>Its VM will not have it soon, so the host may use it meanwhile.</summary>
    private static bool IsTurnedDown(PortState port, Plugged device, KnownVm target, Scene scene)
    {
        if (port.Guest is { Stage: not Stage.Taking } guest)
        {
            return IsStranded(guest, scene);
        }

        // The host cannot use a device that is not authorized, and would get it first once it is.
        bool isRefused = device.Refusal switch
        {
            null => false,
            var refusal when refusal == Refusal.NotAuthorized => false,
            { Kind: RefusalKind.Later or RefusalKind.Unauthorized } => device.Pause.Tries >= LastingTries,
            _ => true,
        };
        return isRefused || !target.TakesDevices || port.History.IsFlapping;
    }

    private static bool IsUsedByHost(PortState port, KnownVm keeper, Scene scene, TimeSpan now)
    {
        if (port.Device is not { } device)
        {
            return false;
        }

        bool wasJustUsed =
            port.History.UseKeeping(device.Usb, now) is not null
            && !scene.Matcher.SettingsFor(device.Usb, keeper.Config).TakeBusy;
        return wasJustUsed || device.Refusal?.Kind == RefusalKind.Busy;
    }
}
