using System.Text.Json.Serialization;
using Hotplugger.Config;

namespace Hotplugger.Hotkey;

/// <summary>One HID interface of a device in a switched socket.</summary>
/// <param name="Device">The kernel's number for the device.</param>
/// <param name="Stamp">Tells it from an earlier device with that number.</param>
/// <param name="ReportDescriptor">In hex. Null while it is not known.</param>
internal sealed record WatchedInterface(
    int Device,
    uint Stamp,
    byte Number,
    byte Endpoint,
    bool IsBootKeyboard,
    string? ReportDescriptor
);

/// <summary>All that the daemon tells the reader of one bus. It is a file, which the reader follows.</summary>
/// <param name="InGuests">The devices that running guests have.</param>
internal sealed record WatchList(Chord Chord, IReadOnlyList<WatchedInterface> Interfaces, IReadOnlyList<int> InGuests);

[JsonSourceGenerationOptions(
    GenerationMode = JsonSourceGenerationMode.Metadata,
    PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower,
    Converters = [typeof(WordConverter<Chord>)]
)]
[JsonSerializable(typeof(WatchList))]
internal sealed partial class WatchListJson : JsonSerializerContext;
