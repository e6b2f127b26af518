using Hotplugger.Fuzz;

namespace Hotplugger.Tests;

/// <summary>Seeded damage to valid input, which reaches further into a reader than random bytes do.</summary>
public sealed class ReaderPropertyTests
{
    private static readonly byte[] Syntax = "\0\t\r\n {}[]\"'\\:,-.&*!|>#%@?<=/019"u8.ToArray();

    public static TheoryData<string> Names => [.. Readers.All.Keys];

    [Theory]
    [MemberData(nameof(Names))]
    public void Any_bytes_give_a_value_or_a_clear_error_in_bounded_memory(string name)
    {
        var (reader, random) = (Readers.All[name], new Random(1));
        for (int count = 0; count < 15_000; count++)
        {
            byte[] input = Mutate(random, [.. reader.Samples[count % reader.Samples.Length]]);
            long before = GC.GetAllocatedBytesForCurrentThread();
            var failure = Record.Exception(() => reader.Check(input));
            long allocated = GC.GetAllocatedBytesForCurrentThread() - before;
            if (failure is not null || allocated > 16 << 20)
            {
                Assert.Fail($"Input {Convert.ToHexString(input)} took {allocated} bytes. {failure}");
            }
        }
    }

    private static byte[] Mutate(Random random, List<byte> bytes)
    {
        for (int edits = random.Next(6); edits > 0; edits--)
        {
            int at = random.Next(bytes.Count + 1),
                length = Math.Min(random.Next(12), bytes.Count - at);
            switch (random.Next(5))
            {
                case 0:
                    bytes.RemoveRange(at, length);
                    break;
                case 1:
                    bytes.InsertRange(random.Next(bytes.Count + 1), bytes.GetRange(at, length));
                    break;
                case 2:
                    bytes.InsertRange(at, Enumerable.Range(0, 1 + length * length).Select(_ => (byte)random.Next(256)));
                    break;
                case 3 when length > 0:
                    bytes[at] = (byte)random.Next(256);
                    break;
                default:
                    bytes.Insert(at, Syntax[random.Next(Syntax.Length)]);
                    break;
            }
        }
        return [.. bytes];
    }
}
