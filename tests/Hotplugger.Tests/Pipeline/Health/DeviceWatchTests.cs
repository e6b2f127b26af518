using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.HostWork;
using Hotplugger.Tests.Pipeline.Model;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Tests.Pipeline.Health;

public sealed class DeviceWatchTests
{
    [Fact]
    public async Task Its_unbind_waits_for_the_job_that_the_devices_lane_is_busy_with()
    {
        var host = new ModelHost();
        var vm = new ModelQemu(host, "vm");
        host.Vms.Add(vm);
        var disk = host.Plug(Make.Port("1-1"), isDisk: true);
        vm.Entries[disk.Usb.Key] = true;
        var access = new ModelAccess(host);
        var lanes = new Lanes(TimeProvider.System, _ => ValueTask.CompletedTask, () => TimeSpan.MaxValue);
        var passed = Assert.IsAssignableFrom<IPassedDevice>(access.Watch(disk.Usb, vm.ProcessId, _ => { }));
        using var watch = new DeviceWatch(
            disk.Usb,
            passed,
            new HostWorker(access, access, lanes, TimeProvider.System),
            new DeviceHealth.JustAttached(false)
        );
        using var jobMayEnd = new ManualResetEventSlim();

        // To a second check, the lock that the job has on the disk looks like a mount.
        disk.IsMounted = true;
        _ = lanes.RunAsync(disk.Usb.Port, HoldTheDisk);
        var look = watch.ExamineAsync([DeviceSign.Doubt], takeBusy: false, TimeProvider.System);
        jobMayEnd.Set();

        Assert.Null(await look);
        Assert.Equal(vm, disk.ClaimedFor);

        Message HoldTheDisk()
        {
            jobMayEnd.Wait();
            disk.IsMounted = false;
            return new TimePassed();
        }
    }
}
