namespace Hotplugger.Linux;

/// <summary>Who the other end of a Unix socket was when it began to listen, or connected.</summary>
/// <param name="Pid">0 if it is outside our process namespace.</param>
internal sealed record Peer(uint User, int Pid, IReadOnlyList<uint> Groups)
{
    public bool IsRoot => User == 0;

    /// <summary>Its account's name, and after sudo also that of the person who logged in.</summary>
    public string Describe()
    {
        string name = Accounts.NameOf(User);
        bool hasLogin =
            uint.TryParse(Files.ReadText($"/proc/{Pid}/loginuid"), out uint login) && login != uint.MaxValue;
        return hasLogin && login != User ? $"{Accounts.NameOf(login)} as {name}" : name;
    }

    /// <summary>Whether it could open the file itself. An access list is not read, and so admits only the file's owner.</summary>
    public bool MayRead(string path)
    {
        if (IsRoot)
        {
            return true;
        }

        if (Files.RealPath(path) is not { } real || !Permits(real, UnixFileMode.OtherRead))
        {
            return false;
        }

        for (string? folder = Path.GetDirectoryName(real); folder is not null; folder = Path.GetDirectoryName(folder))
        {
            if (!Permits(folder, UnixFileMode.OtherExecute))
            {
                return false;
            }
        }

        return true;
    }

    /// <param name="right">As the bit for others. The group's and the owner's lie three and six bits higher.</param>
    private bool Permits(string path, UnixFileMode right)
    {
        if (Files.Status(path) is not { } file)
        {
            return false;
        }

        if (file.Owner == User)
        {
            return file.Mode.HasFlag((UnixFileMode)((int)right << 6));
        }

        var needed = Groups.Contains(file.Group) ? (UnixFileMode)((int)right << 3) : right;
        return file.Mode.HasFlag(needed) && !AccessList.IsOn(path);
    }
}
