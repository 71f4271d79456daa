"""The speed and memory of the default broadcast tracker, on simulated walks."""

import tracemalloc
from collections.abc import Iterator, Sequence

from ftm_engine.measurements import Broadcasts
from ftm_engine.sim import Scenario, grid_venue, simulate_broadcast, stream_broadcast
from ftm_engine.trackers.broadcast.tracker import BroadcastEkf
from ftm_engine.trackers.interface import Options
from ftm_tools.benchmarks.figures import Figure, tracking_seconds
from ftm_tools.benchmarks.filterpy_peer import filterpy_rows_per_s

_WALK_S = 180.0
_LIVE_BATCH_S = 0.1
_VENUE_WALK_S = 8.0


def figures() -> Iterator[Figure]:
    rows = simulate_broadcast(Scenario(duration=_WALK_S)).measurements
    yield Figure(
        name="broadcast, live",
        value=len(rows) / _seconds(Options(), [rows]),
        unit="rows/s",
        peer="filterpy",
        peer_value=filterpy_rows_per_s(rows),
        at_least=20,
    )
    yield Figure(
        name="broadcast, smoothed",
        value=len(rows) / _seconds(Options(smooth=True), [rows]),
        unit="rows/s",
    )
    size = round(len(rows) * _LIVE_BATCH_S / _WALK_S)
    batches = [rows[first : first + size] for first in range(0, len(rows), size)]
    yield Figure(
        name="broadcast, 5 s lag, ten batches a second",
        value=_WALK_S / _seconds(Options(lag_s=5.0), batches),
        unit="× real time",
        at_least=200,
    )
    for name, large_us, small_us in zip(
        ("all rows", "rows near the client"), _row_us(600), _row_us(20), strict=True
    ):
        yield Figure(
            name=f"broadcast, a row with 600 stations, {name}",
            value=large_us,
            unit="µs",
            peer="with 20",
            peer_value=small_us,
            at_most=2,
        )
    yield Figure(
        name="broadcast, peak memory over 30 minutes",
        value=_peak_kb(1800.0),
        unit="kB",
        peer="over 5 minutes",
        peer_value=_peak_kb(300.0),
        at_most=1.2,
    )


def _seconds(options: Options, batches: Sequence[Broadcasts]) -> float:
    return tracking_seconds(lambda: BroadcastEkf(options), batches)


def _row_us(stations: int) -> list[float]:
    """The cost of a row among all of a venue's, and among those of the stations that are heard."""
    scenario = Scenario(duration=_VENUE_WALK_S, venue=grid_venue(stations))
    every = simulate_broadcast(scenario).measurements
    nearby = every.without(set(every.stations) - set(every.tx[every.by_client].tolist()))
    return [1e6 * _seconds(Options(), [rows]) / len(rows) for rows in (every, nearby)]


def _peak_kb(duration_s: float) -> float:
    batches = [part.measurements for part in stream_broadcast(Scenario(duration=duration_s))]
    tracemalloc.start()
    tracker = BroadcastEkf(Options(lag_s=5.0))
    for batch in batches:
        tracker.update(batch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3
