using Hotplugger.Linux;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Tests.Usb.Guards;

public sealed class RoutesTests : IDisposable
{
    private readonly string _table = Path.GetTempFileName();

    [Fact]
    public void The_servers_of_NFS_and_SMB_mounts_are_peers_and_the_clients_own_address_is_not()
    {
        File.WriteAllLines(
            _table,
            [
                "25 1 8:2 / / rw,relatime shared:1 - ext4 /dev/sda2 rw,errors=remount-ro",
                "90 25 0:52 / /srv/films rw shared:60 - nfs4 nas:/films rw,vers=4.2,clientaddr=192.0.2.1,addr=192.0.2.2",
                @"91 25 0:53 / /srv/my\040music rw - cifs //nas/music rw,vers=3.1.1,addr=2001:db8::2,soft",
            ]
        );

        var servers = Routes.ServersOf(Mount.All(_table));

        Assert.Equal(
            [("192.0.2.2", "the mount on /srv/films"), ("2001:db8::2", "the mount on /srv/my music")],
            servers.Select(server => ($"{server.Address}", server.What))
        );
    }

    public void Dispose() => File.Delete(_table);
}
