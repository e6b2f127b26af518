using System.Runtime.InteropServices;
using System.Text;
using Hotplugger.Config;

namespace Hotplugger.Tests.Config;

public sealed class GlobTests
{
    [Fact]
    public void Patterns_mean_what_they_mean_to_fnmatch_which_udev_uses()
    {
        string[] elements = ["a", "b", "c", "*", "*", "?", "[a-b]", "[!a]", "[!b-c]", "[]a]", "[a-]", "-", "]"];
        var random = new Random(1);
        int matches = 0;
        for (int count = 0; count < 50_000; count++)
        {
            string pattern = string.Concat(random.GetItems(elements, random.Next(6))),
                text = random.GetString("aabbc-]", random.Next(6));
            bool expected =
                fnmatch(Encoding.ASCII.GetBytes(pattern + '\0'), Encoding.ASCII.GetBytes(text + '\0'), 0) == 0;
            Assert.True(expected == Glob.Matches(pattern, text), $"'{pattern}' on '{text}' should be {expected}");
            if (expected)
            {
                matches++;
            }
        }
        Assert.InRange(matches, 1000, 49_000);
    }

    [DllImport("libc.so.6")]
    private static extern int fnmatch(byte[] pattern, byte[] text, int flags);
}
