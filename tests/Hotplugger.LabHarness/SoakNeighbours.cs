namespace Hotplugger.LabHarness;

/// <summary>A service that restarts and a lighting tool, each with a device in a socket of the soak's VM.</summary>
internal sealed class SoakNeighbours(LabHost lab)
{
    private const int StickPort = 5;
    private const int KeyboardPort = 6;

    private int _count;

    /// <summary>The service must keep its stick through a restart, and the tool must not keep its keyboard. Returns what happened.</summary>
    public string[] Stir(NestedVm vm)
    {
        _count++;
        lab.Run($"hotplugger detach 3-{StickPort} 3-{KeyboardPort}");
        using (var stick = lab.Usb.MadeUp(StickPort, Shapes.SerialBridge))
        using (var keyboard = lab.Usb.MadeUp(KeyboardPort, Shapes.LitKeyboard))
        {
            var service = new Neighbour(lab, $"service{_count}", NodeOf(stick, "*/tty/*"));
            var lights = new Neighbour(lab, $"lights{_count}", NodeOf(keyboard, "*.1/*/hidraw/*"));

            // The verb fails, as the stick is busy, and the daemon keeps trying.
            lab.Try("hotplugger reset");
            vm.Has(keyboard.Name);
            lab.AwaitState(stick.Name, "busy");
            service.Stop();
            lab.Run("sleep 3");
            service.Start();
            vm.Has(keyboard.Name);
            lights.Stop();
            lab.Run($"hotplugger detach {stick.Name}");
            service.Stop();
        }

        vm.Has();
        lab.Run("hotplugger reset");
        return ["restarts of a service", "lighting tools"];
    }

    private string NodeOf(MadeUpDevice device, string pattern)
    {
        string list = $"compgen -G '{Sockets.Devices}/{device.Name}/{pattern}'";
        lab.Await("its node is there", () => lab.Try(list).Status == 0);
        return $"/dev/{Path.GetFileName(lab.Run(list))}";
    }
}
