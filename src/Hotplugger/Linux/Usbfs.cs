using System.Runtime.InteropServices;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>Calls on a USB device's node. Unless it says otherwise, each returns errno, or 0.</summary>
internal static unsafe class Usbfs
{
    private const uint ControlCall = 0xc0185500;
    private const uint BulkCall = 0xc0185502;
    private const uint SetInterfaceCall = 0x80085504;
    private const uint ClaimInterfaceCall = 0x8004550f;
    private const uint ReleaseInterfaceCall = 0x80045510;
    private const uint ClaimPortCall = 0x80045518;
    private const uint ReleasePortCall = 0x80045519;
    private const uint DisconnectAndClaimCall = 0x8108551b;
    private const uint AllocateStreamsCall = 0x8008551c;
    private const uint ForbidSuspendCall = 0x5521;
    private const uint AllowSuspendCall = 0x5522;

    public static int ClaimPort(SafeHandle hub, int port) => Call(hub, ClaimPortCall, &port);

    public static int ReleasePort(SafeHandle hub, int port) => Call(hub, ReleasePortCall, &port);

    /// <summary>An open node keeps its device awake, until this is called.</summary>
    public static int AllowSuspend(SafeHandle node) => Call(node, AllowSuspendCall, null);

    /// <summary>Wakes the device.</summary>
    public static int ForbidSuspend(SafeHandle node) => Call(node, ForbidSuspendCall, null);

    /// <summary>Succeeds also if this open file has the claim already, and gives EBUSY if anyone else has the interface.</summary>
    public static int ClaimInterface(SafeHandle node, int number) => Call(node, ClaimInterfaceCall, &number);

    public static int ReleaseInterface(SafeHandle node, int number) => Call(node, ReleaseInterfaceCall, &number);

    /// <summary>Ends any driver's or program's hold on the interface and claims it, in one step.</summary>
    public static int SeizeInterface(SafeHandle node, int number)
    {
        // The interface, then flags and a driver's name that would restrict whom it is taken from.
        const int Words = 66;
        int* request = stackalloc int[Words];
        new Span<int>(request, Words).Clear();
        request[0] = number;
        return Call(node, DisconnectAndClaimCall, request);
    }

    /// <summary>Tries to get streams for an endpoint, as nothing else tells whether the host's controller has any.</summary>
    /// <param name="alternate">The interface's setting that has the endpoint.</param>
    public static bool LacksStreams(SafeHandle node, int number, int alternate, byte endpoint)
    {
        int* setting = stackalloc int[] { number, alternate };
        if (SeizeInterface(node, number) != 0 || Call(node, SetInterfaceCall, setting) != 0)
        {
            return false;
        }

        // The number of streams, that of the endpoints, and their addresses. The release frees the streams again.
        int* request = stackalloc int[] { 2, 1, endpoint };
        int streams = ioctl(node.Number(), unchecked((int)AllocateStreamsCall), request);
        bool hasNone = streams == 0 || (streams < 0 && errno == ENOSYS);
        ReleaseInterface(node, number);
        return hasNone;
    }

    /// <summary>Whether the kernel has seen the device leave. It never waits for the device's lock.</summary>
    public static bool IsDisconnected(SafeHandle node)
    {
        var asked = new Tmds.Linux.pollfd { fd = node.Number() };
        int count = poll(&asked, 1, timeout: 0);
        return count > 0 && (asked.revents & POLLHUP) != 0;
    }

    /// <summary>The device's own answer to GET_CONFIGURATION. Null if it gives none in the second that libusb waits too.</summary>
    public static byte? AskConfiguration(SafeHandle node)
    {
        const byte FromDevice = 0x80;
        const byte GetConfiguration = 8;
        byte answer = 0;
        var request = new ControlRequest(
            FromDevice,
            GetConfiguration,
            Value: 0,
            Index: 0,
            Length: 1,
            Milliseconds: 1000,
            (nint)(&answer)
        );
        return Call(node, ControlCall, &request) == 0 ? answer : null;
    }

    /// <summary>The characteristics in a hub's descriptor. Null if it gives none.</summary>
    public static byte? AskHubCharacteristics(SafeHandle hub, bool isSuperSpeed)
    {
        const byte FromHub = 0xa0;
        const byte GetDescriptor = 6;
        const ushort Length = 12;
        const int Place = 3;
        byte* answer = stackalloc byte[Length];
        var request = new ControlRequest(
            FromHub,
            GetDescriptor,
            isSuperSpeed ? (ushort)0x2a00 : (ushort)0x2900,
            Index: 0,
            Length,
            Milliseconds: 1000,
            (nint)answer
        );
        return ioctl(hub.Number(), unchecked((int)ControlCall), &request) > Place ? answer[Place] : null;
    }

    /// <summary>Puts the link of an xHCI's root port to sleep. A port that is not enabled refuses, as do other controllers.</summary>
    public static int SuspendLink(SafeHandle rootHub, int port)
    {
        const byte ToPort = 0x23;
        const byte SetFeature = 3;
        const ushort LinkState = 5;
        const int Suspended = 3;
        var request = new ControlRequest(
            ToPort,
            SetFeature,
            LinkState,
            Index: (ushort)((Suspended << 8) | port),
            Length: 0,
            Milliseconds: 1000,
            Data: 0
        );
        return Call(rootHub, ControlCall, &request);
    }

    /// <summary>Waits for one report of an interrupt endpoint. The kernel has nowhere to copy it to, so this process never holds it.</summary>
    public static void DiscardReport(SafeHandle node, byte endpoint, int length, TimeSpan limit)
    {
        var request = new BulkRequest(endpoint, length, (int)limit.TotalMilliseconds, Data: 0);
        _ = Call(node, BulkCall, &request);
    }

    /// <summary>A HID interface's report descriptor. The kernel claims the interface for this open file if nobody has it.</summary>
    public static byte[]? AskReportDescriptor(SafeHandle node, byte number, ushort length)
    {
        const byte FromInterface = 0x81;
        const byte GetDescriptor = 6;
        const ushort Report = 0x2200;
        byte[] answer = new byte[length];
        fixed (byte* data = answer)
        {
            var request = new ControlRequest(
                FromInterface,
                GetDescriptor,
                Report,
                number,
                length,
                Milliseconds: 1000,
                (nint)data
            );
            int count = ioctl(node.Number(), unchecked((int)ControlCall), &request);
            return count > 0 ? answer[..count] : null;
        }
    }

    private static int Call(SafeHandle node, uint request, void* argument) =>
        ioctl(node.Number(), unchecked((int)request), argument) < 0 ? errno : 0;

    private readonly record struct BulkRequest(int Endpoint, int Length, int Milliseconds, nint Data);

    private readonly record struct ControlRequest(
        byte Type,
        byte Request,
        ushort Value,
        ushort Index,
        ushort Length,
        uint Milliseconds,
        nint Data
    );
}
