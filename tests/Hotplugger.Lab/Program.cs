using Hotplugger.Lab;

try
{
    switch (args)
    {
        case ["demo"]:
            Demo.Run();
            return 0;
        default:
            Console.Error.WriteLine("Usage: make demo");
            return 2;
    }
}
catch (LabException e)
{
    Console.Error.WriteLine($"FAILED: {e.Message}");
    return 1;
}
