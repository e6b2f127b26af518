using Hotplugger.Linux;

namespace Hotplugger.Usb.Events;

internal static class UeventListener
{
    /// <summary>
    /// Subscribes before it returns, so a scan that follows misses nothing. The callbacks come on a
    /// thread of its own, which sleeps in the kernel and wakes nothing else for events that are not USB.
    /// </summary>
    public static void Start(Action<Uevent> received, Action lost)
    {
        var socket = new UeventSocket();
        new Thread(Run) { IsBackground = true, Name = "uevents" }.Start();

        void Run()
        {
            Span<byte> buffer = stackalloc byte[UeventSocket.MaxDatagram];
            while (true)
            {
                if (!socket.Receive(buffer, out int length))
                {
                    lost();
                }
                else if (Uevent.Parse(buffer[..length]) is { } uevent)
                {
                    received(uevent);
                }
            }
        }
    }
}
