using System.Diagnostics;

namespace Hotplugger.LabHarness;

/// <summary>Narrates real plugs. Each claim is checked against QEMU and the kernel, and a false one ends the run.</summary>
internal static class Demo
{
    private static readonly Stopwatch Clock = Stopwatch.StartNew();

    public static void Run()
    {
        Say("Booting an emulated Debian host with 12 USB sockets; installing the package");
        using var lab = new LabHost();

        Say("Starting a Linux guest as an ordinary user, and giving it sockets 1, 2 and 3");
        var guest = LinuxGuest.StartInQemu(lab, "work");
        var vm = guest.Vm;

        lab.Write(
            LabHost.ConfigPath,
            $"""
            virtual_machines:
              work:
                {vm.Address}
                ports:
                  - {Sockets.StableName("1")}
                  - {Sockets.StableName("2")}
                  - {Sockets.StableName("3")}

            """
        );
        Show(lab, $"cat {LabHost.ConfigPath}");
        Show(lab, "systemctl enable --now hotpluggerd");

        Say("A keyboard goes into socket 1");
        lab.Usb.Keyboard("1");
        ShowGuest(vm, "1-1");

        Say("A key is pressed on it");
        ShowKey(guest);

        Say("The host sleeps and wakes; the keyboard is taken out before, and put back after");
        lab.Sleep();
        lab.AwaitJournal("the host is going to sleep");

        Say("The key is pressed again");
        ShowKey(guest);

        Say("A USB 3 stick goes into socket 2, and keeps its speed");
        lab.Usb.Stick("2");
        ShowGuest(vm, "1-1", "2-2");
        lab.Await("the stick runs at 5 Gb/s", () => vm.Usb().Exists(device => device.Speed == "5000"));

        Say("A hub with a mouse goes into socket 3: the mouse is passed, the hub is not");
        lab.Usb.Hub("3");
        lab.Usb.Mouse("3.1");
        ShowGuest(vm, "1-1", "2-2", "1-3.1");

        Say("A second keyboard goes into socket 4, and stays with the host");
        lab.Usb.Keyboard("4");
        lab.AwaitJournal($"{Sockets.StableName("4")} is plugged in");
        lab.Usb.AwaitDrivers("1-4", "usbhid");
        vm.Has("1-1", "2-2", "1-3.1");
        Show(lab, "hotplugger ports");
        Show(lab, "hotplugger status");

        ShowSwitch(lab, guest);

        Say("The keyboard is pulled from socket 1");
        lab.Usb.Unplug("1");
        ShowGuest(vm, "2-2", "1-3.1");

        Say("The journal has it all");
        lab.AwaitJournal($"{Sockets.StableName("1")} is unplugged");
        lab.Await("the sleep, the switch and the unplug have each logged a detach", "3", () =>
            lab.Journal("-o cat | grep -c ^Detached")
        );
        Show(lab, "journalctl VM=work -o cat");
        Say("Done: every step was confirmed by QEMU, the kernel or the guest");
    }

    private static void ShowSwitch(LabHost lab, LinuxGuest guest)
    {
        Say("That second keyboard is to serve the host and the guest in turn, with a hotkey");
        Show(lab, "hotplugger assign work 1-4 --switch --hotkey ctrl-ctrl");
        lab.AwaitHotkeyReader();
        var inGuest = TypedKeys.In(lab, guest);
        var onHost = TypedKeys.OnHost(lab);
        Show(lab, "hotplugger switch");

        // The guest's console has kept what the first keyboard typed. Once a new key is through, all of that is.
        inGuest.PressUntilItArrives('w');
        Thread.Sleep(1000);
        inGuest.Clear();
        Say("X is pressed on it");
        inGuest.PressUntilItArrives('x');
        ShowTyped(inGuest, onHost, 'x');

        Say("Both Ctrl keys are pressed together, and then Y");
        lab.Usb.Press("ctrl", "ctrl_r");
        lab.AwaitJournal("Switched from work to host");
        onHost.PressUntilItArrives('y');
        ShowTyped(onHost, inGuest, 'y');
    }

    private static void ShowTyped(TypedKeys owner, TypedKeys other, char key)
    {
        other.MustLack(key);
        Print("Typed so far:", $"{owner.Name}: {owner.Text}\n{other.Name}: {other.Text}");
    }

    private static void Say(string text) => Console.WriteLine($"\n[{Clock.Elapsed:m\\:ss}] {text}");

    private static void Show(LabHost lab, string command) => Print($"# {command}", lab.Run(command));

    private static void ShowGuest(NestedVm vm, params string[] devices)
    {
        vm.Has(devices);
        Print("(qemu) info usb", vm.Monitor("info usb"));
    }

    private static void ShowKey(LinuxGuest guest)
    {
        guest.AwaitKey();
        Print("The guest read the key from:", guest.Run("cat /sys/bus/hid/devices/*/input/*/name"));
    }

    private static void Print(string prompt, string output) =>
        Console.WriteLine($"  {prompt}\n  {output.Replace("\n", "\n  ")}");
}
