using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Guards;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline.Exhaustive;

/// <summary>Something that can happen next.</summary>
internal sealed record Turn(string Words, Func<World> Take);

/// <summary>What the kernel, the host worker and the attachers do by themselves, around the real <see cref="Core"/>.</summary>
internal static class Workings
{
    private static readonly Dictionary<DeviceKey, DeviceFault> NoFaults = [];
    private static readonly Refusal NoAnswer = new(RefusalKind.Later, "no answer");
    private static readonly Refusal Mounted = new(RefusalKind.Busy, "mounted")
    {
        Use = new HostUse(UseKind.Disk, "mounted") { GoesOn = () => true },
    };

    /// <summary>All that is ready to go on. They may come in any order.</summary>
    public static IEnumerable<Turn> Of(World world)
    {
        foreach (var socket in world.Sockets.Where(socket => socket.HasEvent))
        {
            yield return new($"the event of {socket.Port} is read", () =>
                Read(world.With(socket with { HasEvent = false }), socket.Port, LookReasons.Uevent)
            );
        }

        foreach (var job in ReadyJobs(world))
        {
            yield return new($"{NameOf(job)} is done", () => Do(Without(world, job), job));
        }

        foreach (var vm in world.Vms.Where(IsReady))
        {
            yield return new($"the attacher of {vm.Name} reports after {vm.Step?.GetType().Name ?? "its start"}", () =>
                Serve(world, vm)
            );
        }
    }

    /// <summary>What is ready to go on, gone wrong.</summary>
    public static IEnumerable<Turn> Failures(World world)
    {
        foreach (
            var job in ReadyJobs(world)
                .Where(job => job is Job.SetHold { IsHeld: true } or (Job.OfDevice and not Job.AwaitFree))
        )
        {
            yield return new($"{NameOf(job)} fails", () =>
                Finish(Without(world, job), job, new Refusal(RefusalKind.Later, "it has failed"))
            );
        }

        foreach (
            var vm in world.Vms.Where(vm =>
                IsReady(vm) && vm is { Mode: Mode.Running, Refusal: null, Step: Step.Attach or Step.Detach }
            )
        )
        {
            yield return new($"{vm.Name} fails its {vm.Step?.GetType().Name}", () =>
                Report(world, vm with { Refusal = new(RefusalKind.Failed, "it has failed") })
            );
        }
    }

    public static Turn? Alarm(World world) =>
        world.Core.LookAgainAt is { } due
            ? new($"{(due - world.Now).TotalSeconds} s pass", () =>
                Tell(world with { Now = Clock.Later(due, world.Now) }, new TimePassed())
            )
            : null;

    public static World Tell(World world, Message message)
    {
        var (next, effects) = Core.After(world.Core, message, world.Now);
        world = world with { Core = next };
        foreach (var effect in effects)
        {
            world = (effect, message) switch
            {
                (Effect.Wake wake, _) => world.With(world.Vms.Single(vm => vm.Id == wake.Vm) with { IsWoken = true }),
                (Step step, Report report) => Begin(world, world.Vms.Single(vm => vm.Id == report.Vm), step),
                (Job job and not Job.Attach, _) => world with { Jobs = world.Jobs.Add(job) },
                (Answer answer, _) => Hear(world, answer),
                _ => world,
            };
        }

        return world;
    }

    /// <summary>Carries a command out, now or when the VM has thawed.</summary>
    public static World Execute(World world, Qemu vm, Step step)
    {
        if (step is Step.Detach detach)
        {
            return detach
                .Devices.Where(vm.Devices.Contains)
                .Aggregate(world, Close)
                .With(vm with { Devices = vm.Devices.RemoveRange(detach.Devices) });
        }

        if (step is not Step.Attach { Job.Device.Key: var key })
        {
            return world.With(vm);
        }

        var socket = world.At(key.Port);
        if (vm.Flaw == Flaw.HangsUp || socket.Device?.Key != key)
        {
            return world.With(vm with { Refusal = vm.Flaw == Flaw.HangsUp ? NoAnswer : Refusal.BeingUnplugged });
        }

        return world
            .Breaks(
                vm.Devices.Contains(key) || world.Vms.Any(other => other.Name != vm.Name && other.HasOpen(key)),
                $"{socket.Name} is in two places"
            )
            .Breaks(socket.IsMounted, "a mounted disk was taken from the host")
            .With(socket with { HasDrivers = false, HadLull = false })
            .With(vm with { Devices = vm.Devices.Add(key) });
    }

    private static bool IsReady(Qemu vm) => !vm.IsTaking && (vm.IsWoken || vm.Step is not Step.Rest);

    private static string NameOf(Job job) =>
        $"{(job is Job.SetHold { IsHeld: false } ? "Release" : job.GetType().Name)} on {job.Port}";

    /// <summary>The first of each lane. A wait holds up no lane.</summary>
    private static IEnumerable<Job> ReadyJobs(World world)
    {
        var inLanes = world.Jobs.Where(job => job is not (Job.AwaitFree or Job.AwaitLull));
        var waits = world.Jobs.Where(job => job is Job.AwaitLull || (job is Job.AwaitFree && !world.Disk.IsMounted));
        return inLanes.DistinctBy(job => job is Job.SetHold ? job.Port.Parent : job.Port).Concat(waits);
    }

    private static World Without(World world, Job job) =>
        world with
        {
            Jobs = world.Jobs.Remove(job, ReferenceEqualityComparer.Instance),
        };

    private static World Read(World world, UsbPort port, LookReasons reasons)
    {
        var socket = world.At(port);
        var read = new PortRead(
            port,
            new Reading(socket.Device, IsUnconfigured: socket.Device is not null && !socket.IsConfigured),
            World.Topology,
            reasons
        )
        {
            HasHostDrivers = socket.HasDrivers,
            WasUnderEarlierHand = socket.IsInherited,
        };
        return Tell(world.With(socket with { IsInherited = false }), read);
    }

    private static World Do(World world, Job job)
    {
        var socket = world.At(job.Port);
        bool isInVm = world.HolderOf(socket) is not null;
        switch (job)
        {
            case Job.Look:
                return Read(world, job.Port, LookReasons.None);
            case Job.SetHold hold:
                return Tell(
                    world.With(socket with { IsHeld = hold.IsHeld }),
                    new JobDone(job, Occupant: socket.Device?.Key)
                );
            case Job.OfDevice { Device.Key: var key } when key != socket.Device?.Key:
                return Finish(world, job, job is Job.Attach ? Refusal.BeingUnplugged : null);
            case Job.Attach or Job.Unbind when socket.IsMounted:
                return Finish(world, job, Mounted);

            // The real host also sees what this daemon's own VMs have open. Leaving that out puts the core to the test.
            case Job.Attach { Options.IsInNoVm: false } when isInVm && world.HasRestarted:
                return Finish(world, job, new Refusal(RefusalKind.Busy, "open in QEMU"));
            case Job.Attach:
                return Finish(world.With(socket with { HasDrivers = false, IsConfigured = true }), job, null);
            case Job.Unbind:
                return Finish(world.With(socket with { HasDrivers = false }), job, null);
            case Job.Prepare:
                return Finish(world.With(socket with { IsConfigured = true }), job, null);
            case Job.GiveBack back when isInVm:
                return Finish(
                    world.Breaks(back.IsInNoVm, $"{socket.Name} was given to the host from under a VM"),
                    job,
                    NoAnswer
                );
            case Job.GiveBack:
                return Finish(
                    world.With(socket with { HasDrivers = socket.HasDrivers || !socket.IsHeld, IsConfigured = true }),
                    job,
                    null
                );
            case Job.AwaitLull:
                return Finish(world.With(socket with { HadLull = true }), job, null);
            default:
                return Finish(world, job, null);
        }
    }

    private static World Finish(World world, Job job, Refusal? refusal)
    {
        if (job is Job.Attach attach)
        {
            world = world.With(
                world.Vms.Single(vm => vm.Name == attach.Vm.Name) with
                {
                    IsTaking = false,
                    Refusal = refusal,
                }
            );
        }

        return Tell(world, new JobDone(job, refusal));
    }

    private static World Begin(World world, Qemu vm, Step step)
    {
        // Nothing else of a step that it rests on matters here.
        vm = vm with { Step = step is Step.Rest ? new Step.Rest() : step, Refusal = null };
        return step switch
        {
            Step.Attach when vm.Flaw == Flaw.Full => world.With(
                vm with
                {
                    Refusal = new(RefusalKind.NoRoom, "it has no free port"),
                }
            ),
            Step.Attach attach => world.With(vm with { IsTaking = true }) with { Jobs = world.Jobs.Add(attach.Job) },
            _ => world.With(vm),
        };
    }

    private static World Serve(World world, Qemu vm)
    {
        if (vm is { Refusal: null, Step: (Step.Attach or Step.Detach or Step.Ask) and var step })
        {
            world = vm.Mode switch
            {
                Mode.Off => world.With(vm with { Refusal = NoAnswer }),
                Mode.Hung => world.With(vm with { Refusal = NoAnswer, Overdue = vm.Overdue.Add(step) }),
                _ => Execute(world, vm, step),
            };
        }

        return Report(world, world.Vms.Single(one => one.Name == vm.Name));
    }

    private static World Report(World world, Qemu vm)
    {
        var view = vm switch
        {
            { Mode: Mode.Off } => VmView.Gone("is off"),
            { Mode: Mode.Hung } when vm.Overdue.Length > 0 => VmView.Silent("does not answer"),
            _ => new VmView(vm.Mode == Mode.Paused ? new Readiness.Paused(PauseCause.Asked) : new Readiness.Ready())
            {
                Devices = [.. vm.Devices.Select(key => new GuestDevice(key))],
            },
        };
        return Tell(
            world.With(vm with { IsWoken = false }),
            new Report(vm.Id, vm.Step, vm.Refusal, view, NoFaults, vm.Starts, [])
        );
    }

    /// <summary>QEMU lets the host's drivers bind when it closes a device.</summary>
    private static World Close(World world, DeviceKey key)
    {
        var socket = world.At(key.Port);
        if (socket.Device is not { } device || device.Key != key)
        {
            return world;
        }

        return world
            .Breaks(device.IsDisk && !socket.HadLull, "the disk was pulled with no wait for its transfers")
            .Breaks(
                device.IsDisk && !socket.IsAskedFor,
                "the disk was pulled from its guest, and nobody had asked for it"
            )
            .With(socket with { HasDrivers = !socket.IsHeld });
    }

    private static World Hear(World world, Answer answer)
    {
        bool isStuck =
            answer
                is {
                    Command: Command.Switch { Place: null },
                    Outcome: Outcome.Failed { Kind: not FailureKind.Superseded }
                }
            && world.Core.Switch.Place is "a" or "b";
        return world
            .Breaks(
                isStuck && answer.Command.User != Events.UserAtHost,
                $"the switch does not get past {world.Core.Switch.Place}, so the keyboard cannot get home"
            )
            .Breaks(
                !world.Unanswered.Contains(answer.Command, ReferenceEqualityComparer.Instance),
                "a verb was answered twice"
            ) with
        {
            Unanswered = world.Unanswered.Remove(answer.Command, ReferenceEqualityComparer.Instance),
        };
    }
}
