using Hotplugger.Tests.Pipeline.Model;

namespace Hotplugger.Tests.Pipeline;

public sealed class ModelTests
{
    [Fact]
    public void After_any_sequence_of_mishaps_actual_equals_wanted_and_no_device_was_in_two_VMs()
    {
        for (int seed = 0; seed < 10_000; seed++)
        {
            using var run = new ModelRun(seed);
            run.Run();
        }
    }
}
