namespace Hotplugger.LabHarness;

/// <summary>How long Proxmox's own client waits for the QMP socket while the daemon shares it.</summary>
internal static class SharedSocketBenchmark
{
    private const int Rounds = 10;

    public static void Run(LabHost lab)
    {
        var vm = new ProxmoxVm(lab).Configure(ProxmoxVm.Modern).StartAs("");
        vm.StartRival();
        lab.StartDaemon(vm.With("ports: [1-1, 1-2]"));
        for (int round = 0; round < Rounds; round++)
        {
            lab.Usb.Keyboard("1");
            lab.Usb.Stick("2");
            vm.Has("1-1", "2-2");
            lab.Usb.UnplugAll();
            vm.Has();
        }

        vm.AwaitRivalsCall();
        var waits = vm.RivalsWaits();
        Console.WriteLine($"\nProxmox's socket, in {Rounds} rounds of two plugs\n");
        Console.WriteLine("| Calls of its client | Mean, s | Longest, s |\n| --- | --- | --- |");
        Console.WriteLine($"| {waits.Count} | {waits.Average():F2} | {waits.Max():F2} |");
    }
}
