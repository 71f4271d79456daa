"""A worker's Prometheus metrics."""

import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, start_http_server

from ftm_engine.errors import FtmError
from ftmd.cluster.config import WorkerConfig


class WorkerMetrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self.reports = self._counter("reports", "Reports tracked, with those of replays")
        self.fixes = self._counter("fixes", "Fixes made, with those of replays")
        self.repeats = self._counter("repeats", "Results that JetStream had already")
        self.bytes = self._counter("bytes", "Bytes read from JetStream or written to it", "kind")
        for kind in ("reports", "results", "checkpoints"):
            self.bytes.labels(kind)
        self.fenced = self._counter("fenced", "Partitions lost to another worker")
        self.lost = self._counter("lost_orders", "Orders that were damaged, or removed unread")
        self.partitions = Gauge("ftmd_worker_partitions", "Held", registry=self._registry)
        self.workers = Gauge("ftmd_worker_peers", "Living, with this one", registry=self._registry)

    @contextlib.contextmanager
    def served(self, config: WorkerConfig) -> Iterator[str | None]:
        """Within the block, which is given their URL if the settings have a port."""
        host, port = config.metrics_host, config.metrics_port
        if port is None:
            yield None
            return
        try:
            server, _ = start_http_server(port, host, self._registry)
        except (OSError, UnicodeError) as error:
            cause = f"cannot listen on {host}, port {port}: {getattr(error, 'strerror', error)}"
            raise FtmError(f"{cause}. Choose another metrics_port or metrics_host.") from None
        with server:
            try:
                yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_port}/metrics"
            finally:
                server.shutdown()

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"ftmd_worker_{name}", meaning, labels, registry=self._registry)
