namespace Hotplugger.LabTests;

/// <summary>An 80-column terminal with root's bash in it.</summary>
internal sealed class Screen
{
    private readonly LabHost _lab;

    public Screen(LabHost lab)
    {
        _lab = lab;
        lab.Finally("systemctl stop screen");
        lab.Run(
            "systemd-run -q --collect -u screen -p Type=forking -p KillSignal=KILL -E PS1='# ' tmux new -d -x 80 -y 200 bash --norc"
        );
    }

    /// <summary>What it shows, with wrapped lines joined by a space.</summary>
    public string Text =>
        string.Join(' ', _lab.Run("tmux capture-pane -pJ").Split([' ', '\n'], StringSplitOptions.RemoveEmptyEntries));

    public void Type(string text, string key = "Enter") =>
        _lab.Run($"tmux send-keys -l {LabHost.Quote(text)}; tmux send-keys {key}");

    public void Await(string text) =>
        _lab.Await("the terminal", text, () => Text is var shown && shown.Contains(text) ? text : shown, seconds: 120);
}
