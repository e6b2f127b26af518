using System.Text.Json.Nodes;

namespace Hotplugger.LabTests;

public sealed class SetUpTests : LabTest
{
    [Fact]
    public void The_READMEs_steps_lead_from_a_fresh_install_to_a_device_in_a_VM()
    {
        string readme = File.ReadAllText(Path.Combine(AppContext.BaseDirectory, "README.md"));
        string[] steps =
        [
            .. readme
                .Split("```")[1]
                .Split('\n')
                .Where(line => line.StartsWith("sudo ", StringComparison.Ordinal))
                .Select(line => line[5..].Split('#')[0].Trim()),
        ];
        Assert.Equal(3, steps.Length);
        var vm = new LibvirtDomain(Host, "win11").Define().Start();
        Host.Finally($"systemctl disable hotpluggerd; dpkg -s hotplugger || dpkg -i {LabHost.Package}");
        Host.Run(
            $"dpkg --purge hotplugger; mkdir -p /tmp/artifacts; cp {LabHost.Package} /tmp/artifacts/hotplugger_1_amd64.deb"
        );

        var screen = new Screen(Host);
        screen.Type("cd /tmp");
        screen.Type(steps[0]);
        screen.Await("Setting up hotplugger");
        Host.Await("apt has ended", () => Host.Try("pgrep -x apt").Status == 1);
        Usb.Keyboard("3");
        Usb.AwaitDrivers("1-3", "usbhid");
        screen.Type(steps[1]);
        screen.Type(steps[2]);
        screen.Await("1 1-3 host QEMU USB Keyboard Which sockets?");
        screen.Type("1");
        screen.Await("this is the host's last USB keyboard");
        screen.Type("y");

        screen.Await($"{Sockets.StableName("3")} attached win11 QEMU USB Keyboard");
        vm.Has("1-3");
        Assert.DoesNotContain("reserve:", Host.Run($"grep -v '^#' {LabHost.ConfigPath}"));
        Assert.Contains("# Which USB sockets belong to which VM", Host.Run($"cat {LabHost.ConfigPath}"));
        Assert.DoesNotMatch("warning|fault", Host.Run("hotplugger doctor"));
    }

    [Fact]
    public void Assigning_reloads_a_running_daemon_and_can_be_cancelled()
    {
        var vm = StartWith("ports: 1-1");
        string config = Host.Run($"cat {LabHost.ConfigPath}");
        Usb.Keyboard("5");
        var screen = new Screen(Host);

        screen.Type("hotplugger monitor --assign windows");
        screen.Await("Plug something");
        Usb.Stick("2");
        screen.Await("46f4:0001");
        screen.Type("", @"'C-\'");
        screen.Await("cancelled; the config is unchanged");
        Assert.Equal(config, Host.Run($"cat {LabHost.ConfigPath}"));

        screen.Type("clear; hotplugger monitor --assign windows");
        Host.Await("it listens again", () => screen.Text.StartsWith("Plug something", StringComparison.Ordinal));
        Usb.Keyboard("3");
        screen.Await("0627:0001");
        screen.Type("", "C-c");

        vm.Has("1-3");
        Assert.DoesNotContain("last USB keyboard", screen.Text);
    }

    [Fact]
    public void Assign_takes_a_device_for_its_socket_and_says_what_happened_and_unassign_undoes_it()
    {
        var vm = StartWith("ports: []");
        Usb.Stick("2");
        Host.Await("the disk is there", () => Host.Try("test -b /dev/sda").Status == 0);

        Assert.Matches(
            "attached +windows +QEMU USB HARDDRIVE",
            Host.Run("udevadm settle; hotplugger assign windows /dev/sda")
        );
        Assert.Equal("2-2", vm.Open());

        Assert.Matches("host +- +QEMU USB HARDDRIVE", Host.Run("hotplugger unassign 46f4:0001"));
        Assert.Equal("", vm.Open());
        Usb.AwaitDrivers("2-2", "usb-storage");

        vm.Kill();
        Assert.Matches("waiting(.|\n)*windows is not running", Host.Run("hotplugger assign windows 1-2"));
    }

    [Fact]
    public void No_verb_leaves_the_terminal_in_keypad_mode()
    {
        StartWith("ports: 1-1");
        var screen = new Screen(Host);

        screen.Type(
            "for verb in ports status doctor check reload --help 'assign --help' oops; do hotplugger $verb; done; echo end$?"
        );

        screen.Await("end2");
        Assert.Equal("00", Host.Run("tmux display -p '#{keypad_flag}#{keypad_cursor_flag}'"));
    }

    [Fact]
    public void Bash_completes_VM_names_and_ports()
    {
        Host.Configure("windows: {socket: /run/qmp}");
        var screen = new Screen(Host);
        screen.Type(". /usr/share/bash-completion/completions/hotplugger");

        screen.Type("hotplugger att", "Tab");
        screen.Type("p", "Tab");
        screen.Type("7", "Tab");
        screen.Type("w", "Tab");

        screen.Await($"hotplugger attach {Sockets.StableName("7")} windows");
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void The_doctor_finds_each_fault_with_the_daemon_up_or_down(bool daemon)
    {
        var (good, bare) = (
            StartVm("good"),
            new QemuVm(Host, "bare") { Hardware = "", Socket = "/tmp/bare.qmp" }.Start()
        );
        good.Monitor("device_add usb-tablet");
        Host.Finally("rm /etc/udev/rules.d/99-old.rules");
        Host.Write(
            "/etc/udev/rules.d/99-old.rules",
            "# old\nSUBSYSTEM==\"none\", RUN+=\"/usr/bin/python3 /opt/hotplugger/hotplugger.py\"\n"
        );
        Host.Configure(
            good.With($"ports: [1-1, {Sockets.StableName("13")}]"),
            bare.With("ports: []"),
            "off: {socket: /run/off.qmp}"
        );
        if (daemon)
        {
            Host.Run("systemctl start hotpluggerd");
        }

        var (status, output) = Host.Try("hotplugger doctor");

        Assert.Equal(1, status);
        Assert.All(
            [
                daemon ? "service: is running" : "service: is not running; start it with",
                "good: is running; xhci.0 (USB 3) has 3 of 4 ports free",
                "bare: the VM has no USB controller; start QEMU with",
                "so set 'user' to the account that runs QEMU",
                "off: is not running (nothing listens on /run/off.qmp)",
                $"1-1 depends on bus numbers, which can change at boot; write {Sockets.StableName("1")}",
                "its controller has no such port",
                "/etc/udev/rules.d/99-old.rules:2 still runs the Python script",
            ],
            finding => Assert.Contains(finding, output)
        );
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void The_doctor_names_a_domains_own_hostdev_and_another_tools_udev_rule(bool daemon)
    {
        const string Rules = "/etc/udev/rules.d/90-libvirt-usb.rules";
        const string Hostdev =
            "<hostdev mode='subsystem' type='usb'><source><vendor id='0x0627'/><product id='0x0001'/></source></hostdev>";
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false, Devices = Hostdev }.Define();
        Host.Finally($"rm {Rules} /opt/plug.sh");
        Host.Write("/opt/plug.sh", "#!/bin/sh\nvirsh \"$1\"-device win11 /opt/keyboard.xml\n");
        Host.Write(Rules, "SUBSYSTEM==\"usb\", ATTR{idVendor}==\"dead\", \\\n  RUN+=\"/opt/plug.sh attach\"\n");
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Configure(vm.With("ports: 1-1"));
        Host.Run(daemon ? "systemctl start hotpluggerd" : "true");

        string output = Host.Doctor();

        Assert.Matches(
            "win11: its own hostdev for 0627:0001 competes for QEMU USB Keyboard.*'virsh edit win11'",
            output
        );
        Assert.Matches($"{Rules}:1 runs /opt/plug.sh, which also passes USB devices.*udevadm control --reload", output);
    }

    [Fact]
    [Trait("Needs", "trixie")]
    public void Our_port_names_are_udevs_own()
    {
        Host.StartDaemon();
        Usb.Stick("2");
        Usb.Hub("10");
        Usb.Mouse("10.3");
        Usb.Gadget("Gadget");
        Host.Await("all four are there", 4, () => Count(Host.Journal(), "is plugged in"));

        foreach (
            var device in JsonNode
                .Parse(Host.Run("udevadm settle; hotplugger status --json"))
                ?["devices"]?.AsArray()
                .Select(status => status?["device"])
                ?? [null]
        )
        {
            Assert.Equal(
                Host.Run(
                    $"udevadm info -q property --value --property ID_PATH_WITH_USB_REVISION {Sockets.Devices}/{device?["kernel"]}"
                ),
                (string?)device?["port"]
            );
        }
    }
}
