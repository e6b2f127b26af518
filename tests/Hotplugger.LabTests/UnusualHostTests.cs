namespace Hotplugger.LabTests;

/// <summary>VMs and hosts as people have them.</summary>
public sealed class UnusualHostTests : LabTest
{
    [Fact]
    public void Guest_ports_that_the_domains_command_line_has_taken_are_passed_over_and_remembered()
    {
        const string Hidden = """
            <qemu:commandline>
              <qemu:arg value='-device'/><qemu:arg value='{"driver":"usb-kbd","bus":"usb.0","port":"1"}'/>
              <qemu:arg value='-device'/><qemu:arg value='{"driver":"usb-tablet","bus":"usb.0","port":"2"}'/>
            </qemu:commandline>
            """;
        var domain = new LibvirtDomain(Host, "macos") { IsConfined = false, More = Hidden }
            .Define()
            .Start();
        Host.StartDaemon(domain.With("ports: [1-1, 1-2]"));

        Usb.Keyboard("1");
        Host.AwaitState("1-1", "attached");
        Usb.Mouse("2");
        Host.AwaitState("1-2", "attached");

        Assert.Equal(("3", "4"), (domain.GuestPortOf("1-1"), domain.GuestPortOf("1-2")));
        Assert.Equal(2, Count(Host.Run($"journalctl -q -u libvirtd --since {Host.Since}"), "(in use?)"));
        Assert.DoesNotContain("Cannot attach", Host.Journal());
    }

    [Fact]
    public void A_libvirt_that_listens_elsewhere_is_reached_through_libvirt_socket_if_it_is_roots()
    {
        const string Moved = "/run/nas_libvirt/libvirt-sock";
        var domain = new LibvirtDomain(Host, "haos") { IsConfined = false }
            .Define()
            .Start();
        Host.Finally($"mv {Moved} /run/libvirt/; systemctl stop impostor; rm -r /run/nas_libvirt /tmp/impostor");
        Host.Run($"mkdir /run/nas_libvirt; mv /run/libvirt/libvirt-sock {Moved}");
        Host.Run("systemd-run -q --collect -u impostor --uid alice socat UNIX-LISTEN:/tmp/impostor,fork PIPE");
        Usb.Keyboard("1");

        Host.StartDaemon(domain.With("ports: 1-1"));
        Host.AwaitJournal("set 'libvirt_socket'");
        Host.Reload(domain.With("ports: 1-1, libvirt_socket: /tmp/impostor"));
        Host.AwaitJournal("listens at /tmp/impostor, not root");
        Host.Reload(domain.With($"ports: 1-1, libvirt_socket: {Moved}"));

        Host.AwaitState("1-1", "attached");
        Assert.Equal("1-1", domain.Open());
    }

    [Fact]
    [Trait("Length", "long")]
    public void The_tars_service_is_known_to_systemd_before_usr_local_is_mounted_and_waits_for_it()
    {
        const string MountUnit = "/run/systemd/system/usr-local.mount";
        const string Installer = "/var/tmp/hotplugger-*/install";
        Host.Finally($"dpkg -i {LabHost.Package}");
        Host.Finally($"systemctl stop usr-local.mount; rm -r {MountUnit} /var/usrlocal /var/tmp/hotplugger-*");
        Host.Finally($"systemctl start usr-local.mount; {Installer} --uninstall; rm -r /etc/hotplugger");
        Host.Write(MountUnit, "[Mount]\nWhat=/var/usrlocal\nWhere=/usr/local\nOptions=bind\n");
        Host.Run("dpkg --purge hotplugger; mkdir /var/usrlocal; systemctl start usr-local.mount");
        Host.Run($"tar -xf /share/hotplugger-*.tar.gz -C /var/tmp; {Installer}; systemctl enable hotpluggerd");

        // As at a boot, systemd reads its units while the folder is empty.
        Host.Run("systemctl stop usr-local.mount; systemctl daemon-reload; test ! -e /usr/local/bin/hotplugger");

        Assert.Contains("hotpluggerd.service", Host.Run("systemctl show -P Wants multi-user.target"));
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");
    }

    [Fact]
    public void A_controller_that_another_driver_has_is_named_with_that_driver()
    {
        const string Folder = "/sys/bus/pci/devices/0000:00:14.0";
        const string Rebind =
            $"echo 0000:00:14.0 >{Folder}/driver/unbind; echo 0000:00:14.0 >/sys/bus/pci/drivers_probe";
        Host.Finally($"echo >{Folder}/driver_override; {Rebind}; udevadm settle");
        Host.Run($"modprobe pci-stub; echo pci-stub >{Folder}/driver_override; {Rebind}");
        Host.Configure(new QemuVm(Host, "windows").With($"ports: {Sockets.StableName("1")}"));

        Assert.Contains("its controller, 0000:00:14.0, is bound to pci-stub", Host.Run("hotplugger check 2>&1"));
    }
}
