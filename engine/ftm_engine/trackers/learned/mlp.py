"""`mlp-position` and `mlp-range`, with the layers of the FTM and MDS paper's section on them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.measurements import MIN_STATIONS, Ranges
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.learned import perceptron
from ftm_engine.trackers.learned.fingerprint import NOTHING_SURVEYED
from ftm_engine.trackers.learned.stored import Arrays, need_survey, refuse_moved_stations, stored
from ftm_engine.trackers.snapshot.epochs import NewestRanges
from ftm_engine.trackers.snapshot.least_squares import Nls
from ftm_engine.truth import Recording

_POSITION_LAYERS, _RANGE_LAYERS = (9, 2), (6, 2)
_POSITION_DECAY, _RANGE_DECAY = 0.1, 1.0
_ROWS_AT_ONCE = 2000
_LEAST_ROWS, _MOST_EPOCHS, _MOST_RANGES = 50, 2000, 500


class MlpPosition:
    """One network from all the stations' ranges to x and y.

    Least squares fills in the ranges that are missing. It also gives the height and the
    geometry flag, and the ellipse grows with the gap between the two.
    """

    def __init__(self, options: Options) -> None:
        self._survey = need_survey(options.survey)
        shapes = perceptron.SHAPES | {"station": "i", "stations_m": "i 3", "b2": "2", "w2": "g 2"}
        self._net = stored(self._survey, "mlp-position", **shapes)
        self._inputs = _Inputs(options, self._net["station"], self._net["stations_m"])
        self._met: set[int] = set()

    def update(self, batch: Ranges) -> Fixes:
        refuse_moved_stations(self._survey, batch)
        self._met.update(batch.stations)
        parts = [Fixes.empty(batch.client_origin_s)]
        for coarse, range_m in self._inputs.update(batch):
            position_m = coarse.position_m.copy()
            position_m[:, :2] = perceptron.predict(self._net, range_m)
            gap_m, sigma_m = position_m - coarse.position_m, coarse.sigma_m
            xy_m2 = coarse.rho_xy * sigma_m[:, 0] * sigma_m[:, 1] + gap_m[:, 0] * gap_m[:, 1]
            estimates = np.column_stack([position_m, sigma_m**2 + gap_m**2, xy_m2, coarse.state])
            parts.append(
                Fixes.from_estimates(
                    coarse.row, coarse.time_ps, estimates, coarse.origin_s, coarse.notices
                )
            )
        return Fixes.concatenate(parts)

    def finish(self) -> Fixes:
        _refuse_strangers(self._met, self._net["station"])
        return Fixes.empty()


class _Inputs:
    """The least-squares fixes, and for each a range to every one of these stations."""

    def __init__(self, options: Options, station: Ints, stations_m: Floats) -> None:
        self._solver, self._window = Nls(options), NewestRanges()
        self._station, self._stations_m = station, stations_m

    def update(self, batch: Ranges) -> Iterator[tuple[Fixes, Floats]]:
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            piece = batch[start : start + _ROWS_AT_ONCE]
            coarse, epochs = self._solver.update(piece), self._window.update(piece)
            range_m = epochs[np.searchsorted(epochs.row, coarse.row)].of_stations(self._station)
            coarse_m = np.linalg.norm(coarse.position_m[:, None] - self._stations_m, axis=2)
            yield coarse, np.where(np.isnan(range_m), coarse_m, range_m)


class MlpRange(Nls):
    """One network a station, from its range to that range's error; then least squares."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._survey = need_survey(options.survey)
        shapes = {
            name: f"s {shape}".replace("i", "1").replace("o", "1")
            for name, shape in perceptron.SHAPES.items()
        }
        self._nets = stored(self._survey, "mlp-range", station="s", **shapes)
        self._met: set[int] = set()

    def update(self, batch: Ranges) -> Fixes:
        refuse_moved_stations(self._survey, batch)
        self._met.update(batch.stations)
        range_m = batch.range_m.copy()
        for number, station in enumerate(self._nets["station"].tolist()):
            if (rows := batch.station == station).any():
                net = {name: self._nets[name][number] for name in perceptron.SHAPES}
                range_m[rows] -= perceptron.predict(net, range_m[rows, None])[:, 0]
        return super().update(replace(batch, range_m=range_m))

    def finish(self) -> Fixes:
        _refuse_strangers(self._met, self._nets["station"])
        return super().finish()


def learn_position_net(walks: Sequence[Recording[Ranges]]) -> Arrays:
    """The walks' truth has a height in every row that has truth."""
    stations = {i: at for walk in walks for i, at in walk.measurements.stations.items()}
    ids, stations_m = np.array(list(stations)), np.array(list(stations.values()))
    stride = sum(int(walk.truth.known.sum()) for walk in walks) // _MOST_EPOCHS + 1
    inputs_m, targets_m = [np.empty((0, len(ids)))], [np.empty((0, 2))]
    for walk in walks:
        height_m = float(np.median(walk.truth.position_m[walk.truth.known, 2]))
        inputs = _Inputs(Options(height_m=height_m), ids, stations_m)
        for coarse, range_m in inputs.update(walk.measurements):
            truth = walk.truth.at(coarse.row)
            inputs_m.append(range_m[truth.known][::stride])
            targets_m.append(truth.position_m[truth.known, :2][::stride])
    if sum(map(len, inputs_m)) < _LEAST_ROWS:
        raise UnsuitableError(
            f"it needs {_LEAST_ROWS} rows with truth and {MIN_STATIONS} stations."
        )
    net = perceptron.train(
        np.vstack(inputs_m), np.vstack(targets_m), _POSITION_LAYERS, _POSITION_DECAY
    )
    return {"station": ids, "stations_m": stations_m, **net}


def learn_range_nets(walks: Sequence[Recording[Ranges]]) -> Arrays:
    """The walks' truth has a height in every row that has truth."""
    ranges = Ranges.concatenate([walk.measurements[walk.truth.known] for walk in walks])
    true_m = np.vstack([walk.truth.position_m[walk.truth.known] for walk in walks])
    nets = {}
    for station, at_m in ranges.stations.items():
        (rows,) = np.nonzero((ranges.station == station) & np.isfinite(ranges.range_m))
        if len(rows := rows[:: len(rows) // _MOST_RANGES + 1]) >= _LEAST_ROWS:
            error_m = ranges.range_m[rows] - np.linalg.norm(true_m[rows] - at_m, axis=1)
            error_m = error_m.clip(*np.percentile(error_m, [1, 99]))
            inputs_m = ranges.range_m[rows, None]
            nets[station] = perceptron.train(
                inputs_m, error_m[:, None], _RANGE_LAYERS, _RANGE_DECAY
            )
    if not nets:
        raise UnsuitableError(f"it needs {_LEAST_ROWS} ranges with truth to one station.")
    stacked = {name: np.array([net[name] for net in nets.values()]) for name in perceptron.SHAPES}
    return {"station": np.array(list(nets)), **stacked}


def _refuse_strangers(met: set[int], surveyed: Ints) -> None:
    if met and met.isdisjoint(surveyed.tolist()):
        raise UnsuitableError(NOTHING_SURVEYED)
