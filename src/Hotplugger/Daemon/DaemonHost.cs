using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;
using Microsoft.Extensions.Logging;
using Serilog;
using Serilog.Events;

namespace Hotplugger.Daemon;

internal static class DaemonHost
{
    public static async Task<Ending> RunAsync(string configPath)
    {
        var builder = Host.CreateEmptyApplicationBuilder(new HostApplicationBuilderSettings { ContentRootPath = "/" });
        var logging = new LoggerConfiguration();
        logging.MinimumLevel.Override("Microsoft", LogEventLevel.Warning);
        logging.WriteTo.Sink(new JournalSink());
        builder
            .Services.AddSerilog(logging.CreateLogger())
            .AddSingleton<Signals>()
            .AddSingleton<IHostLifetime>(services => services.GetRequiredService<Signals>())
            .AddSingleton(services => new HotplugService(
                configPath,
                services.GetRequiredService<Signals>(),
                services.GetRequiredService<ILoggerFactory>().CreateLogger("Hotplugger")
            ))
            .AddHostedService(services => services.GetRequiredService<HotplugService>());

        using var host = builder.Build();
        var service = host.Services.GetRequiredService<HotplugService>();
        try
        {
            await host.StartAsync();
        }
        catch (OperationCanceledException)
        {
            // The service gave up, or a signal came, before the host had finished starting.
        }
        await host.WaitForShutdownAsync();
        // A signal that came before the service began leaves it cancelled.
        return service.ExecuteTask is null or { IsCanceled: true } ? Ending.Stopped : service.Ending;
    }
}
