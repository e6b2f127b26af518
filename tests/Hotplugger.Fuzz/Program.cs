// Driven by the script "run" beside this file.
using Hotplugger.Fuzz;
using SharpFuzz;

switch (args)
{
    case ["prepare", var folder]:
        // A copy is instrumented, because this process has the original loaded.
        Fuzzer.Instrument(
            $"{folder}/bin/hotplugger.dll",
            type => type.StartsWith("Hotplugger.", StringComparison.Ordinal),
            Options.Value
        );
        foreach (var (name, reader) in Readers.All)
        {
            foreach (var (index, sample) in reader.Samples.Index())
            {
                File.WriteAllBytes($"{Directory.CreateDirectory($"{folder}/samples/{name}")}/{index}", sample);
            }
        }
        break;
    case [var name]:
        Fuzzer.Run(stream =>
        {
            using var input = new MemoryStream();
            stream.CopyTo(input);
            Readers.All[name].Check(input.ToArray());
        });
        break;
}
