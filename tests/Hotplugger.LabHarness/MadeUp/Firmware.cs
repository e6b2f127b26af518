using System.Text;

namespace Hotplugger.LabHarness;

internal enum Habit
{
    None,

    /// <summary>It says that it has no configuration although it has one, as Intel's Bluetooth radios do.</summary>
    ForgetsItsConfiguration,

    /// <summary>It disconnects and comes back when the driver that was reading from it stops, as some pads do.</summary>
    LeavesWithItsDriver,
}

/// <summary>How a made-up device answers control requests, from one plug to its unplug.</summary>
internal sealed class Firmware(Shape shape, Habit habit)
{
    private const byte GetStatus = 0;
    private const byte GetDescriptor = 6;
    private const byte GetConfiguration = 8;
    private const byte SetConfiguration = 9;
    private const byte SetProtocol = 11;

    private byte _configuration;
    private volatile bool _isInBootProtocol;

    public Habit Habit => habit;

    public bool IsInBootProtocol => _isInBootProtocol;

    /// <summary>Null to refuse the request.</summary>
    public byte[]? Answer(ReadOnlySpan<byte> setup)
    {
        bool asksForData = (setup[0] & 0x80) != 0;
        bool isStandard = (setup[0] & 0x60) == 0;
        if (setup is [0x21, SetProtocol, var protocol, ..])
        {
            _isInBootProtocol = protocol == 0;
        }
        if (!isStandard)
        {
            return asksForData ? null : [];
        }
        switch (setup[1])
        {
            case GetStatus:
                return [0, 0];
            case GetDescriptor:
                return Descriptor(type: setup[3], index: setup[2], number: setup[4]);
            case GetConfiguration:
                return habit == Habit.ForgetsItsConfiguration ? [0] : [_configuration];
            case SetConfiguration:
                _configuration = setup[2];
                _isInBootProtocol = false;
                return [];
            default:
                return asksForData ? null : [];
        }
    }

    /// <param name="number">Of the interface that is asked.</param>
    private byte[]? Descriptor(byte type, byte index, byte number)
    {
        const string English = "04030904";
        const string SuperSpeedCapability = "050f0f0001" + "0a1003000e00010aff07";
        return type switch
        {
            1 => shape.DeviceDescriptor(),
            2 when index < shape.ConfigurationCount => shape.ConfigurationDescriptor(index),
            3 when index == 0 => Convert.FromHexString(English),
            3 => [(byte)(2 + 2 * shape.Name.Length), 3, .. Encoding.Unicode.GetBytes(shape.Name)],
            0x0f => Convert.FromHexString(SuperSpeedCapability),
            0x22 => Array.Find(shape.Configurations[0], setting => setting.Interface == number)?.ReportDescriptor,
            _ => null,
        };
    }
}
