using System.Buffers.Binary;
using Hotplugger.Hotkey;
using Hotplugger.Linux;

namespace Hotplugger.Tests.Hotkey;

public sealed class DesertedEndpointTests
{
    private const long Guests = 1;
    private const long Ours = 2;

    private static readonly (int, byte) Keyboard = (3, 0x81);

    private readonly DesertedEndpoints _deserted = new();
    private TimeSpan _now = TimeSpan.FromHours(1);

    [Fact]
    public void Nothing_is_read_for_a_guest_that_is_reading_or_may_be()
    {
        Assert.Null(_deserted.DueAt(Keyboard));

        See('C', Guests);
        _now += TimeSpan.FromSeconds(4);
        Assert.True(_deserted.DueAt(Keyboard) > _now);

        See('S', Guests);
        Assert.Null(_deserted.DueAt(Keyboard));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void One_read_follows_another_until_the_guest_is_back(bool isGuestFirst)
    {
        See('C', Guests);
        _now += DesertedEndpoints.Patience;
        for (int read = 0; read < 3; read++)
        {
            Assert.Equal(_now, _deserted.DueAt(Keyboard));
            _deserted.Asked(Keyboard, _now);
            Assert.Equal((true, true), (See('S', Ours), See('C', Ours)));
        }

        _deserted.Asked(Keyboard, _now);
        See('S', isGuestFirst ? Guests : Ours);
        See('S', isGuestFirst ? Ours : Guests);
        See('C', Ours);
        Assert.Null(_deserted.DueAt(Keyboard));

        See('C', Guests);
        Assert.Equal(_now + DesertedEndpoints.Patience, _deserted.DueAt(Keyboard));

        See('S', Guests);
        Assert.Null(_deserted.DueAt(Keyboard));
    }

    [Fact]
    public void A_read_that_lasts_longer_than_the_daemons_was_the_guests()
    {
        _deserted.Asked(Keyboard, _now);
        See('S', Guests);
        _now += TimeSpan.FromMinutes(1);

        Assert.False(See('C', Guests));
        Assert.Equal(_now + DesertedEndpoints.Patience, _deserted.DueAt(Keyboard));
    }

    private bool See(char kind, long id)
    {
        byte[] header = new byte[UsbTransfer.HeaderSize];
        BinaryPrimitives.WriteInt64LittleEndian(header, id);
        new byte[] { (byte)kind, 1, 0x81, 3 }.CopyTo(header, 8);
        return _deserted.Take(new UsbTransfer(header), _now);
    }
}
