using System.Net.Sockets;
using System.Text.RegularExpressions;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Linux;
using Hotplugger.Vms;
using Hotplugger.Vms.Libvirt;
using Microsoft.Extensions.Time.Testing;

namespace Hotplugger.Tests.Vms;

public sealed class LibvirtTests
{
    private static readonly DomainXml Xml = new(
        """
        <domain><devices>
          <controller type='usb' index='0' model='ich9-ehci1'><alias name='usb'/></controller>
          <controller type='usb' index='0' model='ich9-uhci1'><alias name='usb'/></controller>
          <controller type='usb' index='2' model='qemu-xhci' ports='2'><alias name='usb2'/></controller>
          <input type='tablet' bus='usb'><address type='usb' bus='2' port='1'/></input>
          <hostdev type='usb'><source><address bus='1' device='2'/></source><alias name='hostdev0'/></hostdev>
          <hostdev type='usb'><source missing='yes'><address bus='3' device='2'/></source><alias name='ua-hp-3-1-2-5f3a'/></hostdev>
        </devices></domain>
        """
    );

    [Fact]
    public void Controllers_free_ports_and_hostdevs_are_read_from_the_XML()
    {
        Assert.Equal(
            [("usb2.0", 2), ("usb.0", 1), ("usb.0", 2)],
            Xml.PortsWithout([])
                .For(Make.Device(speed: 12), [], PortWishes.None)
                .Select(port => (port.Bus.Name, port.Number))
        );
        Assert.Equal([new GuestDevice(Make.Device("3-1").Key, IsLive: false)], Xml.Ours());
        Assert.Equal((true, false), (Xml.OthersPass(Make.Device("1-1").Key), Xml.OthersPass(Make.Device("3-1").Key)));
    }

    [Theory]
    [InlineData(1, "<hostdev mode='subsystem' type='usb'><source><address bus='9993' device='2'/></source></hostdev>")]
    [InlineData(9993, null)]
    public void Our_hostdev_is_removed_by_its_source_only_if_libvirt_would_take_no_other(int otherBus, string? expected)
    {
        var xml = new DomainXml(
            $"""
            <domain><devices>
              <hostdev type='usb'><source><address bus='{otherBus}' device='2'/></source><alias name='hostdev0'/></hostdev>
              <hostdev type='usb'><source><address bus='9993' device='2'/></source><alias name='ua-hp-3-1-2-5f3a'/></hostdev>
            </devices></domain>
            """
        );

        Assert.Equal(expected, xml.SingleOut(Make.Device("3-1").Key));
    }

    [Fact]
    public void Only_our_own_hostdevs_change_in_a_saved_state_and_the_hook_does_the_same()
    {
        const string Saved = """
            <domain>
              <devices>
                <hostdev type='usb'>
                  <source>
                    <address bus='1' device='2'/>
                  </source>
                  <alias name='ua-mine'/>
                </hostdev>
                <hostdev type='usb'>
                  <source guestReset='off'>
                    <address bus='3' device='2'/>
                  </source>
                  <alias name='ua-hp-3-1-2-5f3a'/>
                  <address type='usb' bus='0' port='1'/>
                </hostdev>
                <graphics passwd='&amp;'/>
              </devices>
            </domain>
            """;
        using var host = new GeneratedHost();
        string hook = Path.Combine(AppContext.BaseDirectory, "libvirt-hook");

        string harmless = SavedXml.MakeHarmless(Saved);

        Assert.Equal((false, true), (SavedXml.IsHarmless(Saved), SavedXml.IsHarmless(harmless)));
        Assert.Equal(
            Saved.Replace("<source guest", "<source startupPolicy='optional' guest").Replace("bus='3'", "bus='9993'"),
            Regex.Replace(harmless, "<qemu:override.*</qemu:override>", "")
        );
        Assert.Equal(harmless, Tool.Run("sh", "-c", $"sh {hook} vm restore <{host.Write("saved", Saved)}").TrimEnd());

        // As version 0.3.0 has left it.
        Assert.False(SavedXml.IsHarmless(Regex.Replace(harmless, "<qemu:override.*</qemu:override>", "")));
    }

    [Theory]
    [InlineData(3, 4)]
    [InlineData(3, 12)]
    [InlineData(3, 13)]
    [InlineData(1, 10)]
    public void A_dump_and_either_end_of_a_post_copy_migration_take_no_device(int state, int reason) =>
        Assert.IsType<Readiness.NotNow>(new DomainState(state, reason).Readiness);

    [Fact]
    public void Bus_8_and_device_10_have_no_leading_zeros()
    {
        var device = Make.Device("8-1");
        Assert.Contains(
            "<address bus='8' device='10'/>",
            Xml.Hostdev(
                device with
                {
                    Key = device.Key with { Number = 10 },
                },
                Xml.PortsWithout([]).For(device, [], PortWishes.None)[0],
                GuestReset.Off
            )
        );
    }

    [Theory]
    [InlineData("/run/qemu-server/100.qmp", "write 'proxmox: VMID'")]
    [InlineData("/var/run/qemu-server/100.qmp", "write 'proxmox: VMID'")]
    [InlineData("/var/lib/libvirt/qemu/domain-3-win11/monitor.sock", "write 'libvirt: DOMAIN'")]
    public void A_managers_own_socket_is_refused_also_through_a_link(string socket, string remedy)
    {
        using var host = new GeneratedHost();
        File.CreateSymbolicLink($"{host.Root}/link", socket);
        foreach (string path in new[] { socket, "link" })
        {
            Assert.Contains(
                remedy,
                Assert.Single(ConfigReader.Parse(Make.Yaml($"a: {{socket: {path}}}"), host.Root).Problems).Message
            );
        }
    }

    [Fact]
    public async Task A_missing_stale_or_babbling_socket_is_each_explained()
    {
        using var host = new GeneratedHost();
        var place = LibvirtPlace.System with { Folder = host.Root, DomainsFolder = host.Root };
        using var vm = new WatchedVm<LibvirtVm>(changed =>
            new("win11", place, new DomainRegister(), TimeProvider.System, changed)
        );
        Assert.Null((await vm.UntilAsync(VmState.Off, "libvirt is not there")).LookAgain);

        using var listener = new Socket(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
        listener.Bind(new UnixDomainSocketEndPoint($"{host.Root}/virtqemud-sock"));
        await vm.UntilAsync(VmState.Off, "refuses connections; start libvirtd or virtqemud");

        listener.Listen();
        var dropped = vm.UntilAsync(VmState.Off, "an impossible length");
        using var peer = await listener.AcceptAsync();
        await peer.SendAsync("HTTP/1.1 400"u8.ToArray());
        await dropped;
    }

    [Fact]
    public async Task A_libvirt_that_sends_without_end_is_read_at_a_bounded_pace()
    {
        var time = new FakeTimeProvider();
        var pace = new ReadingPace(time);
        int Unhindered(int length) =>
            Enumerable.Range(0, 10_000).TakeWhile(_ => pace.AfterAsync(length).IsCompleted).Count();

        Assert.Equal(199, Unhindered(length: 28));
        var pause = pace.AfterAsync(28);
        time.Advance(TimeSpan.FromSeconds(1));
        await pause;
        Assert.Equal(0, Unhindered(RpcMessage.MaxLength));
    }

    [Fact]
    public void A_sessions_pid_file_counts_only_if_it_and_its_process_are_the_users()
    {
        using var host = new GeneratedHost();
        host.Write("own.pid", $"{Environment.ProcessId}");
        File.CreateSymbolicLink($"{host.Root}/endless.pid", "/dev/zero");
        uint self = Assert.NotNull(Processes.UserOf(Environment.ProcessId));
        var place = LibvirtPlace.OfSession(self) with { DomainsFolder = host.Root };

        Assert.Equal(Environment.ProcessId, DomainProcess.Pid(place, "own"));
        Assert.Null(DomainProcess.Pid(place, "endless"));
        Assert.Null(DomainProcess.Pid(place with { SessionUser = self + 1 }, "own"));
    }

    [Theory]
    [InlineData("running", true, true)]
    [InlineData("paused", true, true)]
    [InlineData("disk-snapshot", true, false)]
    [InlineData("shutoff", true, false)]
    [InlineData("disk-snapshot", false, true)]
    public void Only_a_snapshot_that_is_reverted_as_its_domain_ran_needs_a_rewrite(
        string state,
        bool isPersistent,
        bool needsIt
    )
    {
        string inactive = isPersistent ? "\n  <inactiveDomain type='kvm'/>" : "";
        string xml = $"<domainsnapshot>\n  <state>{state}</state>\n  <domain type='kvm'/>{inactive}\n</domainsnapshot>";

        Assert.Equal(needsIt, SavedXml.IsRevertedAsItRan(xml));
    }
}
