"""The hub's Prometheus metrics. No label takes its value from a request."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._requests = self._counter("requests", "Requests answered", "route", "status")
        self._seconds = self._histogram("request_seconds", "Time taken to answer", "route")
        self.log_bytes = self._counter("log_bytes", "Bytes of raw log acknowledged")
        self.records = self._counter("records", "Records stored")
        self.refused = self._counter("refused_records", "Lines that held no valid record")
        self.fixes = self._counter("fixes", "Fixes acknowledged")
        self.removed = self._counter("removed_rows", "Chunks and fixes removed", "limit")
        self.nodes = self._gauge("nodes", "Nodes", "health")
        self.backlog = self._gauge("backlog_bytes", "Log that nodes have yet to upload")
        self.clients = self._gauge("clients", "Clients that have a position")
        self.streams = self._gauge("streams", "Open position streams")
        self.recording = self._gauge("recording", "1 while a recording is on")
        self.store_bytes = self._gauge("store_bytes", "Bytes in use in the store")
        self.problems = self._gauge("problems", "Faults that /healthz lists")
        self.tag_receptions = self._counter("tag_receptions", "Receptions of tags acknowledged")
        self._left_out = self._counter("tag_left_out", "Receptions that gave no fix", "reason")
        self.tag_fixes = self._counter("tag_fixes", "Fixes of tags")
        self.tag_events = self._counter("tag_events", "Entries to zones, and exits")
        self.tag_pushbacks = self._counter("tag_pushbacks", "Uploads put off", "reason")
        self.tag_seconds = self._histogram("tag_batch_seconds", "Time taken to track a batch")
        self.tags = self._gauge("tags", "Tags that have a position", "state")
        self.tag_backlog = self._gauge("tag_backlog_stamps", "Stamps not yet tracked", "stage")
        self.given_up = self._gauge("tag_stations_given_up", "Stations that tags do not wait for")
        self.cluster_workers = self._gauge("cluster_workers", "Workers that are running")
        self.cluster_waiting = self._gauge("cluster_messages", "In the fullest stream", "stream")

    def leave_out(self, receptions: Mapping[str, int]) -> None:
        for reason, count in receptions.items():
            if count:
                self._left_out.labels(reason).inc(count)

    def count(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"ftmd_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str, *labels: str) -> Histogram:
        buckets = (0.005, 0.025, 0.1, 0.5, 2.5)
        return Histogram(f"ftmd_{name}", meaning, labels, buckets=buckets, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"ftmd_{name}", meaning, labels, registry=self.registry)
