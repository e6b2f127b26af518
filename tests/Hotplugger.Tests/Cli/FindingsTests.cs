namespace Hotplugger.Tests.Cli;

/// <summary>There is one answer to "is all well?".</summary>
public sealed class FindingsTests : IDisposable
{
    private readonly Rig _rig = new();

    public FindingsTests() => _rig.Host.Plug("1-1");

    public void Dispose() => _rig.Dispose();

    [Fact]
    public async Task A_VM_that_is_off_and_its_waiting_devices_are_no_fault()
    {
        await _rig.StartAsync(Make.Yaml("a: {socket: /run/a}", "off: {socket: /run/off, ports: 1-1}"));

        Assert.Equal((0, 0), ((await _rig.RunAsync("status --check")).Status, (await _rig.RunAsync("doctor")).Status));
    }

    [Fact]
    public async Task The_doctor_has_each_fault_of_the_check()
    {
        using var migrating = new StandInQemu($"{_rig.Host.Root}/run/c")
        {
            Status = "finish-migrate",
            Migration = "active",
        };
        string config = Make.Yaml("a: {socket: /run/a}", "c: {socket: /run/c, ports: 1-1}");
        await _rig.StartAsync(config);
        _rig.Config = "nonsense";
        await _rig.RunAsync("reload");
        _rig.Config = config;

        var faults = (await _rig.JsonAsync("status --check"))?["faults"]?.AsArray().Select(fault => $"{fault}").ToList()
            ?? [];

        Assert.Equal(2, faults.Count);
        Assert.Equal(faults, await FaultsOfDoctorAsync("doctor"));
    }

    [Fact]
    public async Task A_frozen_QEMU_is_a_fault_also_with_no_device()
    {
        await _rig.StartAsync(Rig.Yaml("ports: []"));
        _rig.A.IsFrozen = true;

        var (status, lines, _) = await _rig.RunAsync("status --check");

        Assert.Equal((1, true), (status, lines.StartsWith('a') && lines.Contains("does not answer")));
    }

    [Fact]
    public async Task The_doctor_checks_the_VMs_of_the_config_that_it_is_given()
    {
        await _rig.StartAsync(Rig.Yaml("ports: 1-1"));
        string other = _rig.Host.Write(
            "other.yaml",
            Make.Yaml("renamed: {socket: /run/a}", $"new: {{socket: {_rig.Host.Root}/new}}")
        );

        var findings = (await _rig.JsonAsync($"doctor --config {other}"))?["findings"]?.AsArray() ?? [];

        Assert.Equal(
            ["renamed", "new"],
            findings.Select(finding => $"{finding?["subject"]}").Intersect(["a", "b", "renamed", "new"])
        );
    }

    [Fact]
    public async Task The_doctor_warns_of_a_requirement_that_either_of_two_devices_meets()
    {
        _rig.Host.Plug("1-2");
        await _rig.StartAsync(Rig.Yaml("ports: [1-1, 1-2], required: {id: '046d:c52b'}"));

        Assert.Contains("both meet this rule", $"{await _rig.JsonAsync("doctor")}");
    }

    [Fact]
    public async Task With_no_daemon_a_bad_configs_error_is_given()
    {
        _rig.Config = Make.Yaml("a: {socket: /a, prots: 1-1}");

        var (status, _, error) = await _rig.RunAsync("status --check");

        Assert.Equal((3, true, false), (status, error.Contains("'prots'"), error.Contains("systemctl")));
    }

    private async Task<IEnumerable<string>> FaultsOfDoctorAsync(string verb)
    {
        var findings = (await _rig.JsonAsync(verb))?["findings"]?.AsArray() ?? [];
        return findings
            .Where(finding => $"{finding?["level"]}" == "fault")
            .Select(finding => $"{finding?["subject"]}: {finding?["message"]}");
    }
}
