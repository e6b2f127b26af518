namespace Hotplugger.Vms.Libvirt;

/// <summary>
/// The calls that the daemon makes to libvirt. They throw <see cref="LibvirtException"/> if libvirt refuses,
/// <see cref="TimeoutException"/> while it is silent, and <see cref="IOException"/> once the connection has ended.
/// </summary>
/// <param name="answeredLate">Called if a reply comes after the time limit.</param>
/// <param name="hasQemu">Whether the domain has a process now.</param>
internal sealed class LibvirtCalls(
    LibvirtConnection connection,
    TimeProvider time,
    Action answeredLate,
    Func<bool> hasQemu
)
{
    private const int LiveOnly = 1;

    /// <summary>Without it, libvirt leaves passwords out of the XML.</summary>
    private const int WithSecrets = 1;
    private const int WithResults = 1;

    /// <summary>libvirt itself waits 30 s for a domain that is busy with another job.</summary>
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(35);

    private PendingCalls<RpcMessage>.Call? _last;

    public LibvirtConnection Connection => connection;

    public bool IsSilent => _last?.IsOverdue == true;

    /// <param name="name">A domain's name or UUID.</param>
    public async Task<Domain?> LookUpAsync(string name, CancellationToken stop)
    {
        Domain? domain = null;
        if (Guid.TryParse(name, out var uuid))
        {
            domain = await FindAsync(
                Procedure.LookUpByUuid,
                new XdrWriter().Raw(uuid.ToByteArray(bigEndian: true)),
                stop
            );
        }

        return domain ?? await FindAsync(Procedure.LookUpByName, new XdrWriter().Text(name), stop);
    }

    public async Task<List<Domain>> ListDomainsAsync(CancellationToken stop)
    {
        var reply = await CallAsync(Procedure.ListDomains, new XdrWriter().Int(WithResults).Int(0), stop);
        return reply.List(reply.Domain);
    }

    public async Task<DomainState> GetStateAsync(Domain domain, CancellationToken stop)
    {
        var reply = await CallAsync(Procedure.GetState, new XdrWriter().Domain(domain).Int(0), stop);
        return new DomainState(State: reply.Int(), Reason: reply.Int());
    }

    /// <param name="isPersistent">The definition for the next start, as opposed to what runs now.</param>
    public async Task<DomainXml> GetXmlAsync(Domain domain, bool isPersistent, CancellationToken stop)
    {
        const int Inactive = 2;
        var reply = await CallAsync(
            Procedure.GetXml,
            new XdrWriter().Domain(domain).Int(isPersistent ? Inactive : 0),
            stop
        );
        return new DomainXml(reply.Text());
    }

    /// <summary>libvirt answers only once a job that allows no question has ended.</summary>
    public async Task<bool> HasJobAsync(Domain domain, bool isOff, CancellationToken stop)
    {
        const int NoJob = 0;
        try
        {
            var reply = await CallAsync(Procedure.GetJobInfo, new XdrWriter().Domain(domain), stop);
            return reply.Int() != NoJob;
        }
        catch (LibvirtException e)
        {
            // The destination of a migration refuses to say, and so does a domain that is off.
            return !isOff || e.Code != LibvirtException.NotInThatState;
        }
    }

    public Task AttachAsync(Domain domain, string hostdev, CancellationToken stop) =>
        CallAsync(Procedure.AttachDevice, new XdrWriter().Domain(domain).Text(hostdev).Int(LiveOnly), stop);

    /// <summary>libvirt does the whole removal in one job, and then sends its event.</summary>
    public Task DetachAsync(Domain domain, string hostdev, CancellationToken stop) =>
        CallAsync(Procedure.DetachDevice, new XdrWriter().Domain(domain).Text(hostdev).Int(LiveOnly), stop);

    /// <summary>QEMU lets go at once. libvirt does its own part in a later job, and then sends its event.</summary>
    public Task StartDetachAsync(Domain domain, string alias, CancellationToken stop) =>
        CallAsync(Procedure.DetachByAlias, new XdrWriter().Domain(domain).Text(alias).Int(LiveOnly), stop);

    public Task SuspendAsync(Domain domain, CancellationToken stop) =>
        CallAsync(Procedure.Suspend, new XdrWriter().Domain(domain), stop);

    /// <summary>Eight bytes of the guest's physical memory for each address, from one read of all that lies between them.</summary>
    public async Task<long[]> ReadWordsAsync(Domain domain, long[] addresses, CancellationToken stop)
    {
        const int Physical = 2;
        long start = addresses.Min();
        int length = (int)(addresses.Max() - start) + sizeof(long);
        var arguments = new XdrWriter().Domain(domain).Int((int)(start >> 32)).Int((int)start);
        var reply = await CallAsync(Procedure.PeekMemory, arguments.Int(length).Int(Physical), stop);
        byte[] memory = reply.Bytes();
        if (memory.Length != length)
        {
            throw new GarbageException("another amount of memory than was asked for");
        }

        return [.. addresses.Select(address => BitConverter.ToInt64(memory, (int)(address - start)))];
    }

    public Task ResetAsync(Domain domain, CancellationToken stop) =>
        CallAsync(Procedure.Reset, new XdrWriter().Domain(domain).Int(0), stop);

    public Task ResumeAsync(Domain domain, CancellationToken stop) =>
        CallAsync(Procedure.Resume, new XdrWriter().Domain(domain), stop);

    public Task WakeAsync(Domain domain, CancellationToken stop) =>
        CallAsync(Procedure.WakeUp, new XdrWriter().Domain(domain).Int(0), stop);

    public async Task<List<string>> ListSnapshotsAsync(Domain domain, CancellationToken stop)
    {
        var reply = await CallAsync(
            Procedure.ListSnapshots,
            new XdrWriter().Domain(domain).Int(WithResults).Int(0),
            stop
        );
        return reply.List(() =>
        {
            string name = reply.Text();
            reply.Domain();
            return name;
        });
    }

    public async Task<string> GetSnapshotAsync(Domain domain, string name, CancellationToken stop)
    {
        var reply = await CallAsync(
            Procedure.GetSnapshotXml,
            new XdrWriter().Text(name).Domain(domain).Int(WithSecrets),
            stop
        );
        return reply.Text();
    }

    public Task RedefineSnapshotAsync(Domain domain, string xml, CancellationToken stop)
    {
        const int Redefine = 1;
        return CallAsync(Procedure.CreateSnapshot, new XdrWriter().Domain(domain).Text(xml).Int(Redefine), stop);
    }

    /// <summary>The XML of its managed save. Null if it has none.</summary>
    public async Task<string?> GetManagedSaveAsync(Domain domain, CancellationToken stop)
    {
        var has = await CallAsync(Procedure.HasManagedSave, new XdrWriter().Domain(domain).Int(0), stop);
        if (has.Int() == 0)
        {
            return null;
        }

        var reply = await CallAsync(Procedure.GetManagedSaveXml, new XdrWriter().Domain(domain).Int(WithSecrets), stop);
        return reply.Text();
    }

    public Task RedefineManagedSaveAsync(Domain domain, string xml, CancellationToken stop)
    {
        const int IsGiven = 1;
        return CallAsync(
            Procedure.DefineManagedSaveXml,
            new XdrWriter().Domain(domain).Int(IsGiven).Text(xml).Int(0),
            stop
        );
    }

    private async Task<Domain?> FindAsync(Procedure procedure, XdrWriter key, CancellationToken stop)
    {
        try
        {
            var reply = await CallAsync(procedure, key, stop);
            return reply.Domain();
        }
        catch (LibvirtException e) when (e.Code == LibvirtException.NoSuchDomain)
        {
            return null;
        }
    }

    private async Task<XdrReader> CallAsync(Procedure procedure, XdrWriter arguments, CancellationToken stop)
    {
        // Nothing queues up behind an unanswered call, to be run who knows when.
        if (IsSilent)
        {
            throw new TimeoutException();
        }

        _last = connection.Start(procedure, arguments, answeredLate);
        var reply = await AwaitReplyAsync(_last, stop);
        return reply.Result();
    }

    /// <summary>
    /// libvirt answers nothing on a domain while a hook script runs for it, and a hook can hang for good. So it is
    /// waited for only while there is a QEMU that could hold a device.
    /// </summary>
    private async Task<RpcMessage> AwaitReplyAsync(PendingCalls<RpcMessage>.Call call, CancellationToken stop)
    {
        long start = time.GetTimestamp();
        while (true)
        {
            try
            {
                return await call.WaitAsync(Backoff.Poll, time, stop);
            }
            catch (TimeoutException) when (time.GetElapsedTime(start) < Limit && hasQemu())
            {
                // It may only be busy with another job.
            }
        }
    }
}
