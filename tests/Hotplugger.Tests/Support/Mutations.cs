using System.Text;

namespace Hotplugger.Tests;

/// <summary>Seeded damage to valid input, which reaches further into a reader than random bytes do.</summary>
internal static class Mutations
{
    private static readonly byte[] Syntax = "\0\t\r\n {}[]\"'\\:,-.&*!|>#%@?<=/019"u8.ToArray();

    /// <summary>Runs the check on each, and holds what it allocates to a bound.</summary>
    public static void Check(int count, Action<byte[]> check, params string[] samples) => Check(count, check, [.. samples.Select(Encoding.UTF8.GetBytes)]);

    public static void Check(int count, Action<byte[]> check, byte[][] samples)
    {
        var random = new Random(1);
        for (int index = 0; index < count; index++)
        {
            byte[] input = Mutate(random, [.. samples[index % samples.Length]]);
            long before = GC.GetAllocatedBytesForCurrentThread();
            var failure = Record.Exception(() => check(input));
            long allocated = GC.GetAllocatedBytesForCurrentThread() - before;
            if (failure is not null || allocated > 16 << 20) Assert.Fail($"Input {Convert.ToHexString(input)} took {allocated} bytes. {failure}");
        }
    }

    private static byte[] Mutate(Random random, List<byte> bytes)
    {
        for (int edits = random.Next(6); edits > 0; edits--)
        {
            int at = random.Next(bytes.Count + 1), length = Math.Min(random.Next(12), bytes.Count - at);
            switch (random.Next(5))
            {
                case 0: bytes.RemoveRange(at, length); break;
                case 1: bytes.InsertRange(random.Next(bytes.Count + 1), bytes.GetRange(at, length)); break;
                case 2: bytes.InsertRange(at, Enumerable.Range(0, 1 + length * length).Select(_ => (byte)random.Next(256))); break;
                case 3 when length > 0: bytes[at] = (byte)random.Next(256); break;
                default: bytes.Insert(at, Syntax[random.Next(Syntax.Length)]); break;
            }
        }
        return [.. bytes];
    }
}
