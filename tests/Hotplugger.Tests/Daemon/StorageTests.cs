namespace Hotplugger.Tests.Daemon;

/// <summary>Nothing that the daemon stores is lost.</summary>
public sealed class StorageTests : IDisposable
{
    private const string Overrides = "run/hotplugger/overrides.json";

    private readonly Rig _rig = new();

    public StorageTests()
    {
        _rig.Host.Plug("1-1");
        _rig.Config = Rig.Yaml("ports: 1-1");
        Directory.CreateDirectory($"{_rig.Host.Root}/lib/hotplugger");
    }

    public void Dispose() => _rig.Dispose();

    [Fact]
    public async Task A_write_that_fails_is_a_fault_and_is_tried_until_it_works()
    {
        string path = $"{_rig.Host.Root}/{Overrides}";
        await _rig.StartAsync(_rig.Config);
        Rig.Await(() => File.Exists(path));
        File.Delete(path);
        Directory.CreateDirectory(path);

        await _rig.RunAsync("detach 1-1");
        Assert.Contains("Cannot write", (await _rig.RunAsync("status --check")).Out);
        Directory.Delete(path);
        Rig.Await(() => File.Exists(path));
        await _rig.StartAsync(_rig.Config);

        Assert.Equal((0, 0), (_rig.A.Devices.Count, (await _rig.RunAsync("status --check")).Status));
    }

    [Theory]
    [InlineData("lib/hotplugger/guest-ports.json", """{"vms": [null]}""")]
    [InlineData(
        "run/hotplugger/traces.json",
        """{"virtual_machines": {"x": {"socket": "/x", "new": 1}}, "x-config": "CONFIG", "x-ports": []}"""
    )]
    public async Task A_file_that_is_not_understood_is_a_fault_and_is_left_alone_until_it_is_removed(
        string file,
        string content
    )
    {
        content = content.Replace("CONFIG", _rig.ConfigPath);
        string path = _rig.Host.Write(file, content);

        await _rig.StartAsync(_rig.Config);

        Assert.Contains(Path.GetFileName(file), (await _rig.RunAsync("status --check")).Out);
        Assert.Equal((1, content), (_rig.A.Devices.Count, File.ReadAllText(path)));
        File.Delete(path);
        Rig.Await(() => File.Exists(path));
    }

    [Fact]
    public async Task A_file_that_cannot_be_read_is_not_taken_as_absent()
    {
        // Reading this gives an I/O error.
        var link = File.CreateSymbolicLink($"{_rig.Host.Root}/lib/hotplugger/guest-ports.json", "/proc/self/mem");

        await _rig.StartAsync(_rig.Config);

        Assert.Contains("guest-ports.json cannot be read", (await _rig.RunAsync("status --check")).Out);
        Assert.Equal("/proc/self/mem", new FileInfo(link.FullName).LinkTarget);
    }

    [Theory]
    [InlineData(Overrides, "overrides.json")]
    [InlineData("run/hotplugger/lock", "Cannot take the lock")]
    public void It_does_not_start_without_its_moves_by_hand_or_its_lock(string file, string reason)
    {
        Directory.CreateDirectory($"{_rig.Host.Root}/{file}");

        _rig.Launch();

        Assert.Equal((1, 0), (_rig.Daemon.AwaitExit(), _rig.A.Devices.Count));
        Assert.Contains(reason, _rig.Daemon.Output);
    }
}
