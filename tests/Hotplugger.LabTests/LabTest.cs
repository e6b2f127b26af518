[assembly: CollectionBehavior(DisableTestParallelization = true)]

namespace Hotplugger.LabTests;

/// <summary>All tests share one boot of the lab, and each starts with it reset.</summary>
public abstract class LabTest : IDisposable
{
    private static readonly Lazy<LabHost> Booted = new(() =>
    {
        var lab = new LabHost(Machine.IsArm ? [] : OtherPackages());
        AppDomain.CurrentDomain.ProcessExit += (_, _) => lab.Dispose();

        // It compiles the same rules in half the time. The benchmarks keep Debian's setting.
        lab.Run("[ ! -d /etc/apparmor ] || echo Optimize=no-expr-simplify >>/etc/apparmor/parser.conf");
        return lab;
    });

    protected LabTest() => Host.Reset();

    internal static LabHost Host => Booted.Value;

    private protected static Sockets Usb => Host.Usb;

    public void Dispose()
    {
        Host.KeepJournal();
        GC.SuppressFinalize(this);
    }

    private protected static QemuVm StartVm(string name = "windows") => new QemuVm(Host, name).Start();

    /// <summary>Starts a VM and the daemon, and waits until they have met.</summary>
    private protected static QemuVm StartWith(string settings, QemuVm? vm = null)
    {
        vm = vm?.Start() ?? StartVm();
        Host.StartDaemon(vm.With(settings));
        Host.AwaitJournal($"{vm.Name} is running");
        return vm;
    }

    /// <summary>Waits until the daemon has seen the device, and the host's driver has it all the same.</summary>
    private protected static void StaysWithHost(string device, string driver)
    {
        Host.AwaitJournal($"-0:{device[2..]} is plugged in");
        Usb.AwaitDrivers(device, driver);
    }

    /// <summary>Waits until udev is done with a new device, and the daemon has had its look after the last event.</summary>
    private protected static void AwaitQuiet() => Host.Run("udevadm settle; sleep 1.5");

    /// <summary>A reset before the daemon's first look at a device would only have its claims renewed.</summary>
    private protected static void ResetWhenQuiet(string device)
    {
        AwaitQuiet();
        Usb.Reset(device);
    }

    private protected static int Count(string text, string part) => text.Split(part).Length - 1;

    private static string[] OtherPackages() =>
        [.. LabHost.Required("LAB_RELEASED_DEBS").Split('\n'), LabHost.Required("LAB_TAR")];
}
