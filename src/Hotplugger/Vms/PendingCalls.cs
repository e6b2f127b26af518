namespace Hotplugger.Vms;

/// <summary>
/// Matches replies to calls by id. A call that times out stays on the list, because the peer may still
/// carry it out: its caller learns from <see cref="Call.IsOverdue"/> when it is safe to look again.
/// </summary>
internal sealed class PendingCalls<TReply>
{
    private readonly Lock _gate = new();
    private readonly Dictionary<int, Call> _calls = [];
    private int _lastId;

    /// <summary>Why the connection ended, once it has.</summary>
    public IOException? Fault { get; private set; }

    /// <param name="answeredLate">Called if the reply comes after the time limit.</param>
    public Call Start(Action answeredLate)
    {
        lock (_gate)
        {
            if (Fault is not null)
            {
                throw new IOException(Fault.Message, Fault);
            }

            _lastId++;
            var call = new Call(_lastId, answeredLate);
            _calls.Add(call.Id, call);
            return call;
        }
    }

    /// <param name="id">Null for the oldest call.</param>
    public void Answer(int? id, TReply reply)
    {
        Call? call;
        lock (_gate)
        {
            _calls.Remove(id ?? _calls.Keys.DefaultIfEmpty().Min(), out call);
        }

        call?.Finish(reply);
    }

    public void Fail(IOException fault)
    {
        lock (_gate)
        {
            Fault ??= fault;
            foreach (var call in _calls.Values)
            {
                call.Fail(Fault);
            }

            _calls.Clear();
        }
    }

    public sealed class Call(int id, Action answeredLate)
    {
        private readonly TaskCompletionSource<TReply> _reply = new(TaskCreationOptions.RunContinuationsAsynchronously);
        private volatile bool _timedOut;

        public int Id => id;

        public bool IsOverdue => _timedOut && !_reply.Task.IsCompleted;

        /// <exception cref="TimeoutException">No reply came in time.</exception>
        /// <exception cref="IOException">The connection ended.</exception>
        public async Task<TReply> WaitAsync(TimeSpan limit, TimeProvider time, CancellationToken stop)
        {
            try
            {
                return await _reply.Task.WaitAsync(limit, time, stop);
            }
            catch (TimeoutException)
            {
                _timedOut = true;
                if (!_reply.Task.IsCompleted)
                {
                    throw;
                }

                return await _reply.Task;
            }
        }

        public void Finish(TReply reply)
        {
            _reply.TrySetResult(reply);
            if (_timedOut)
            {
                answeredLate();
            }
        }

        public void Fail(IOException fault) => _reply.TrySetException(fault);
    }
}

/// <summary>The peer sent something that is not its protocol.</summary>
internal sealed class GarbageException(string what) : IOException(what);
