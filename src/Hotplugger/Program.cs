using Hotplugger.Cli;
using Hotplugger.Cli.Services;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Usb;

var terminal = Terminal.OfProcess();

// The runtime reports the executable's own path, with the link that it was started through resolved.
string? calledAs = Path.GetFileName(Files.ReadText("/proc/self/cmdline")?.Split('\0')[0]);
if (calledAs == DaemonVerb.Name)
{
    return await Verbs.RunAsync(DaemonVerb.Create(), args, terminal);
}

StandardStream.OnBrokenPipe = Terminals.EndByBrokenPipe;
return await Verbs.RunAsync(Verbs.All(new Context(terminal, new Sysfs(), new DaemonClient())), args, terminal);
