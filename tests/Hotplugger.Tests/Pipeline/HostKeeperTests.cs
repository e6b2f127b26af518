using Hotplugger.Pipeline;
using Hotplugger.Tests.Pipeline.Model;

namespace Hotplugger.Tests.Pipeline;

public sealed class HostKeeperTests
{
    [Fact]
    public void A_VM_that_falsely_lists_a_device_of_the_hosts_does_not_cost_the_host_its_drivers()
    {
        using var thread = new SingleThread();
        var host = new ModelHost();
        var (access, liar) = (new ModelAccess(host), new ModelQemu(host, "liar") { Failures = int.MaxValue });
        host.Plug(Make.Port("1-1"));
        var keyboard = host.Devices.Values.Single();
        liar.SetRunning(true);
        liar.Entries[keyboard.Usb.Key] = true;

        var notices = new List<Notice>();
        var matcher = new Matcher(access, access, (_, changed) => liar.Connect(access, changed), thread.Time, notices.Add, default);
        _ = matcher.TellAsync(table => table.Load(Make.Configuration("liar: {socket: /tmp/qmp, ports: 1-2}")));
        _ = matcher.RunAsync(_ => { });
        thread.Advance(TimeSpan.FromMinutes(1));

        Assert.Contains(notices, notice => notice.Message.Contains("cannot leave liar"));
        Assert.True(keyboard.HasDrivers);
    }
}
