using System.Collections;
using System.Collections.Concurrent;
using System.Linq.Expressions;
using System.Reflection;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Exhaustive;

/// <summary>
/// Sums a world up in 64 bits, field by field, so that a new field of the daemon's counts by itself. Of a moment it takes
/// only whether that has come: worlds that differ in nothing but how far off their deadlines are count as one.
/// </summary>
internal sealed class Fingerprint(TimeSpan now)
{
    private static readonly ConcurrentDictionary<Type, Func<object, object?>[]> Fields = [];

    private ulong _sum;

    public static ulong Of(World world)
    {
        var print = new Fingerprint(world.Now);
        print.Add(world);
        return print._sum;
    }

    private static Func<object, object?>[] GettersOf(Type type)
    {
        const BindingFlags Own =
            BindingFlags.Instance | BindingFlags.Public | BindingFlags.NonPublic | BindingFlags.DeclaredOnly;
        var owner = Expression.Parameter(typeof(object));
        var reads = type.GetFields(Own).Select(field => Expression.Field(Expression.Convert(owner, type), field));
        var getters = reads.Select(read =>
            Expression.Lambda<Func<object, object?>>(Expression.Convert(read, typeof(object)), owner).Compile()
        );
        return [.. getters, .. type.BaseType is { } parent ? GettersOf(parent) : []];
    }

    private void Add(object? value)
    {
        switch (value)
        {
            case null:
                Mix(-1);
                break;
            case bool or int or long or string or UsbPort or DeviceKey or VmEndpoint or Enum:
                Mix(value.GetHashCode());
                break;
            case TimeSpan moment:
                Mix(moment == Pause.Never ? 2 : Convert.ToInt32(moment > now));
                break;

            // No decision goes by the first, and the others follow from the rest.
            case Cause
            or Wanted
            or PortIndex
            or Delegate
            or VmConfig:
                break;
            case UsbDevice device:
                Add(device.Key);
                break;
            case Matcher matcher:
                Add(matcher.Intent);
                break;
            case IEnumerable items:
                AddAll(items);
                break;
            default:
                Mix(value.GetType().GetHashCode());
                foreach (var getter in Fields.GetOrAdd(value.GetType(), GettersOf))
                {
                    Add(getter(value));
                }

                break;
        }
    }

    private void AddAll(IEnumerable items)
    {
        foreach (object? item in items)
        {
            Add(item);
        }

        Mix(-2);
    }

    private void Mix(int part)
    {
        _sum = (_sum ^ (uint)part) * 0x9E3779B97F4A7C15;
        _sum ^= _sum >> 29;
    }
}
