using Hotplugger.Tests.Pipeline.Model;

namespace Hotplugger.Tests.Pipeline;

public sealed class ModelTests
{
    [Fact]
    public void After_any_sequence_of_mishaps_actual_equals_wanted_and_no_device_was_in_two_VMs()
    {
        string? only = Environment.GetEnvironmentVariable("MODEL_SEED");
        foreach (int seed in only is null ? Enumerable.Range(0, 2_000) : [int.Parse(only)])
        {
            using var run = new ModelRun(seed);
            run.Run();
        }
    }
}
