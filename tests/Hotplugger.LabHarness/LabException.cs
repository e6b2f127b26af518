namespace Hotplugger.LabHarness;

/// <summary>Something in the lab is not as it should be.</summary>
internal sealed class LabException(string message) : Exception(message);
