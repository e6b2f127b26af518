namespace Hotplugger.Hotkey;

/// <summary>How far the chord has come on one keyboard since all its keys were last up.</summary>
internal enum ChordState
{
    AllUp,
    HalfDown,
    BothWereDown,

    /// <summary>Another key was down too, so nothing counts until all are up.</summary>
    Spoiled,

    /// <summary>Reports were lost, and those that come next may be the end of anything.</summary>
    AfterGap,
}

internal static class ChordStates
{
    /// <summary>The chord is complete when this leads from <see cref="ChordState.BothWereDown"/> to all up.</summary>
    /// <param name="chord">The modifiers that make it.</param>
    public static ChordState After(this ChordState state, byte chord, Keys down)
    {
        if (down.AreAllUp)
        {
            return ChordState.AllUp;
        }

        bool areBothDown = down.Modifiers == chord;
        bool hasStrayKey = down.HasOther || (down.Modifiers & ~chord) != 0;
        if (hasStrayKey || state == ChordState.Spoiled || (state == ChordState.AfterGap && areBothDown))
        {
            return ChordState.Spoiled;
        }

        return areBothDown || state == ChordState.BothWereDown ? ChordState.BothWereDown : ChordState.HalfDown;
    }

    public static ChordState AfterGap(this ChordState state) =>
        state is ChordState.AllUp or ChordState.AfterGap ? ChordState.AfterGap : ChordState.Spoiled;
}
