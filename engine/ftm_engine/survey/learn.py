"""Learning a survey from walks with truth."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ftm_engine.arrays import Floats, Ints, Table
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Broadcasts, Measurements, Ranges
from ftm_engine.survey.broadcast_errors import broadcast_errors
from ftm_engine.survey.delay import find_delay, places_before
from ftm_engine.survey.field import Field
from ftm_engine.survey.model import MOVED_M, Survey
from ftm_engine.survey.sources import common_kind
from ftm_engine.survey.trend import Trend
from ftm_engine.truth import Recording
from ftm_engine.units import PS_PER_S, Position

LEAST_SAMPLES = 20
"""A station with fewer usable rows is left out of the survey."""
_LARGEST_ERROR_M = 100.0
_STRENGTHS = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65)
"""Scores have a spread of 1, of which the noise and the stations' offsets take their part."""
_STATIONS_FOR_STRENGTH = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class _Samples(Table):
    """The error of each usable row, and where the client was."""

    station: Ints
    place_m: Floats
    error_m: Floats
    delay_s: Floats


def learn_survey(
    walks: Sequence[Recording[Measurements]],
    height_m: float | None = None,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Survey:
    """Learn from every row that has truth. `height_m` stands in where the truth has no z."""
    stations = common_stations([walk.measurements for walk in walks])
    samples = _Samples.concatenate([_samples(walk, height_m) for walk in walks])
    heard = dict(_by_station(samples))
    if not heard:
        raise UnsuitableError(
            f"no station has {LEAST_SAMPLES} measurements with a true position. Walk for longer."
        )
    trend = Trend.fit(
        np.concatenate([np.linalg.norm(g.place_m - stations[s], axis=1) for s, g in heard.items()]),
        np.concatenate([group.error_m for group in heard.values()]),
    )
    fields = [Field(stations[s], g.place_m, g.error_m, trend) for s, g in heard.items()]
    grids = []
    # The matrices are small, and numpy's and scipy's BLAS threads would only spin on each other.
    with threadpool_limits(1):
        strength = _likeliest_strength(fields)
        for field in fields:
            grids.append(field.grid(strength))
            on_progress(len(grids) / len(fields))
    return Survey(
        kind=walks[0].measurements.kind,
        station=np.array(list(heard), np.int64),
        position_m=np.array([stations[station] for station in heard], np.float64),
        grid_m=np.array([placing for placing, _ in grids]),
        grid_shape=np.array([nodes.shape[:2] for _, nodes in grids], np.int64),
        nodes=np.concatenate([nodes.reshape(-1, 4) for _, nodes in grids]),
        # No range comes from the future: a negative delay is the truth's, and stays behind.
        delay_s=max(float(np.median(samples.delay_s)), 0.0),
    )


def common_stations(walks: Sequence[Measurements]) -> dict[int, Position]:
    """Where each station stands, on which all walks must agree, as on their kind."""
    common_kind(walks)
    stations: dict[int, Position] = {}
    for number, walk in enumerate(walks, 1):
        for station, position_m in walk.stations.items():
            moved_m = math.dist(stations.setdefault(station, position_m), position_m)
            if moved_m > MOVED_M:
                raise UnsuitableError(
                    f"in walk {number}, station {station} stands {moved_m:.1f} m from where an "
                    "earlier walk has it. Survey only walks of one venue and one layout."
                )
    return stations


def _samples(walk: Recording[Measurements], height_m: float | None) -> _Samples:
    rows, truth = walk.measurements, walk.truth.at(walk.measurements.row)
    known, place_m = truth.known, truth.position_m.copy()
    no_height = known & ~np.isfinite(place_m[:, 2])
    if height_m is None and no_height.any():
        raise UnsuitableError("the truth has x and y but no z. Give the client's height.")
    place_m[no_height, 2] = height_m
    if isinstance(rows, Broadcasts):
        samples = _Samples(
            row=rows.row,
            station=rows.tx,
            place_m=place_m,
            error_m=broadcast_errors(rows, place_m),
            delay_s=np.zeros(len(rows)),
        )
    else:
        samples = _range_samples(rows[known], place_m[known])
    return samples[np.abs(samples.error_m) < _LARGEST_ERROR_M]


def _range_samples(rows: Ranges, place_m: Floats) -> _Samples:
    ids, index = np.unique(rows.station, return_inverse=True)
    station_m = np.array([rows.stations[i] for i in ids.tolist()]).reshape(-1, 3)[index]
    time_s = rows.time_ps / PS_PER_S
    delay_s = find_delay(time_s, place_m, station_m, rows.range_m)
    place_m = places_before(time_s, place_m, delay_s)
    return _Samples(
        row=rows.row,
        station=rows.station,
        place_m=place_m,
        error_m=rows.range_m - np.linalg.norm(place_m - station_m, axis=1),
        delay_s=np.full(len(rows), delay_s),
    )


def _by_station(samples: _Samples) -> Iterator[tuple[int, _Samples]]:
    """The samples of each station that has enough, in the order of the walks."""
    order = np.argsort(samples.station, kind="stable")
    _, starts = np.unique(samples.station[order], return_index=True)
    for rows in np.split(order, starts[1:]):
        if len(rows) >= LEAST_SAMPLES:
            yield int(samples.station[rows[0]]), samples[rows]


def _likeliest_strength(fields: Sequence[Field]) -> float:
    """How much of the error depends on the place. Where little does, little is learned."""
    some = fields[:: math.ceil(len(fields) / _STATIONS_FOR_STRENGTH)]
    return max(_STRENGTHS, key=lambda strength: sum(f.log_evidence(strength) for f in some))
