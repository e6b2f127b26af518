using System.Diagnostics;
using System.Net.Sockets;
using System.Text;
using Hotplugger.Usb;
using Hotplugger.Vms;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Tests.Vms;

public sealed class QmpVmTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    private string Path => $"{_host.Root}/qmp";

    public void Dispose() => _host.Dispose();

    [Fact]
    public async Task A_VM_is_found_when_its_folder_appears_and_again_after_a_kill()
    {
        string socket = $"{_host.Root}/not/yet/qmp";
        using var vm = Watch(socket);
        Assert.Null((await vm.UntilAsync(VmState.Off, "is not running")).LookAgain);

        var running = vm.UntilAsync(VmState.Running);
        Directory.CreateDirectory($"{_host.Root}/not/yet");
        using (new RealQemu(socket))
        {
            await running;
        }

        await vm.UntilAsync(VmState.Off);

        running = vm.UntilAsync(VmState.Running);
        using (new RealQemu(socket))
        {
            await running;
        }
    }

    [Fact]
    public async Task A_socket_that_another_client_holds_is_taken_when_it_leaves()
    {
        using var qemu = new RealQemu(Path);
        using var vm = Watch(Path);
        using (var other = Watch(Path))
        {
            await other.UntilAsync(VmState.Running);
            await vm.UntilAsync(VmState.Stalled, "another client holds that socket");
        }
        await vm.UntilAsync(VmState.Running);
    }

    // An emulated CPU has no internal errors.
    [Theory]
    [InlineData("internal-error", "none", "Paused", true)]
    [InlineData("running", "postcopy-active", "NotNow", false)]
    [InlineData("running", "completed", "Ready", false)]
    public async Task An_internal_error_is_a_fault_and_a_post_copy_migration_takes_no_device(
        string status,
        string migration,
        string readiness,
        bool isFault
    )
    {
        using var qemu = new StandInQemu(Path) { Status = status, Migration = migration };
        using var vm = Watch(Path);

        var view = await vm.UntilAsync(VmState.Running);

        Assert.Equal((readiness, isFault), ($"{view.Readiness.Word}", view.Readiness.IsFault));
    }

    [Theory]
    [InlineData(20_000, true, true)]
    [InlineData(20_000, false, false)]
    [InlineData(10_000, true, false)]
    public async Task A_device_of_20_Gb_per_second_is_refused_only_where_QEMU_goes_by_its_address(
        double speed,
        bool goesByAddress,
        bool isRefused
    )
    {
        using var qemu = new RealQemu(Path);
        using var vm = Watch(Path);
        await vm.UntilAsync(VmState.Running);
        var device = Make.Device(speed: speed) with { GoesByAddress = goesByAddress };

        var refusal = await vm.Vm.CheckAsync(device, vm.Config, default);

        Assert.Equal(isRefused, refusal?.Reason.Contains("10 Gb/s or less") == true);
    }

    [Theory]
    [InlineData("", "the VM has no USB controller")]
    [InlineData("-device usb-ehci", "no USB controller of the VM takes a 12 Mb/s device")]
    [InlineData("-usb", null)]
    [InlineData("-machine q35 -usb", null)]
    [InlineData("-device pci-ohci", null)]
    [InlineData("-device nec-usb-xhci", null)]
    public async Task Controllers_of_every_kind_are_found(string hardware, string? reason)
    {
        using var qemu = new RealQemu(Path, hardware);
        using var vm = Watch(Path);
        await vm.UntilAsync(VmState.Running);

        var refusal = await vm.Vm.CheckAsync(Make.Device(speed: 12), vm.Config, default);

        Assert.Equal(reason, refusal?.Reason.Split(';')[0]);
    }

    [Fact]
    public async Task Devices_that_only_have_an_id_like_ours_are_not_ours()
    {
        var key = Make.Device().Key;
        using var qemu = new RealQemu(
            Path,
            $"-device qemu-xhci -device usb-kbd,id={GuestId.Of(key)}0 -device usb-mouse,id=hp-mouse"
        );
        using var vm = Watch(Path);

        Assert.Empty((await vm.UntilAsync(VmState.Running)).Devices);
        Assert.Null(await vm.Vm.DetachAsync([key], default));
    }

    [Theory]
    [InlineData("hello", "text that is not QMP")]
    [InlineData("{\"return\": {}}", "no QMP greeting")]
    [InlineData("{\"endless\": \"", "a message of more than 4 MiB")]
    public async Task A_peer_that_sends_garbage_is_dropped_and_tried_again(string start, string reason)
    {
        using var vm = Watch(Path);
        using (var listener = new Socket(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified))
        {
            listener.Bind(new UnixDomainSocketEndPoint(Path));
            listener.Listen();
            var dropped = vm.UntilAsync(VmState.Off, reason);
            using var peer = await listener.AcceptAsync();
            await peer.SendAsync(Encoding.UTF8.GetBytes(start));
            await Assert.ThrowsAsync<SocketException>(async () =>
            {
                while (true)
                {
                    await peer.SendAsync(Encoding.UTF8.GetBytes(new string(' ', start.EndsWith('"') ? 65536 : 1)));
                }
            });
            await dropped;
        }

        using var qemu = new RealQemu(Path);
        await vm.UntilAsync(VmState.Running);
    }

    [Theory]
    [InlineData(0u, null, "1777", true)]
    [InlineData(1000u, null, "755", true)]
    [InlineData(1000u, null, "1777", false)]
    [InlineData(1000u, "1000", "1777", true)]
    [InlineData(1000u, "root", "755", false)]
    [InlineData(1000u, "no-such-account", "755", false)]
    public void Descriptors_go_only_to_a_trusted_peer(uint peer, string? user, string mode, bool trusted)
    {
        string socket = _host.Write("qmp", "");
        File.SetUnixFileMode(_host.Root, (UnixFileMode)Convert.ToInt32(mode, 8));
        File.CreateSymbolicLink($"{_host.Root}/run/link", socket);

        Assert.Equal(trusted, PeerTrust.Judge(socket, peer, user).MayReceiveDescriptors);
        Assert.Equal(trusted, PeerTrust.Judge($"{_host.Root}/run/link", peer, user).MayReceiveDescriptors);
    }

    [Theory]
    [InlineData("renamed")]
    [InlineData("linked")]
    public async Task Another_VMs_socket_that_was_put_in_the_place_of_ours_is_refused(string how)
    {
        string victim = $"{_host.Root}/victim";
        using var qemu = new RealQemu(victim);
        using (var rightful = Watch(victim))
        {
            await rightful.UntilAsync(VmState.Running);
        }

        using var tool = Process.Start(how == "renamed" ? "mv" : "ln", [victim, Path]);
        await tool.WaitForExitAsync();

        using var vm = Watch(Path);
        await vm.UntilAsync(VmState.Off, $"was made as {victim}, and then moved or linked");
    }

    [Fact]
    public async Task A_link_of_the_VMs_own_account_is_followed()
    {
        using var qemu = new RealQemu($"{_host.Root}/real");
        File.CreateSymbolicLink(Path, "run/../real");

        using var vm = Watch(Path);

        Assert.Empty((await vm.UntilAsync(VmState.Running)).Devices);
    }

    private WatchedVm<QmpVm> Watch(string socket) =>
        new(changed => new QmpVm(
            socket,
            new Sysfs(_host.Sys),
            new NodeLoans(new Sysfs(_host.Sys), _host.Root),
            TimeProvider.System,
            changed
        ));
}
