"""Tags beyond one machine, on NATS JetStream.

hub (`gateway`) → a stream for each partition → `worker` → the hub's stream of results → hub

Whatever changes a fix travels in the partition's stream, so its results are a function of that
stream alone. A replay after a failure, by any worker, gives the same results under the same keys.
"""
