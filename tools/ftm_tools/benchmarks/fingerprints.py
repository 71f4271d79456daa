"""The learned and inertial methods on the public recordings, beside plain nearest neighbours."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.neighbors import KNeighborsRegressor

from ftm_engine.arrays import Floats
from ftm_engine.errors import FtmError
from ftm_engine.fixes import Fixes
from ftm_engine.formats.floor_files import INFO, read_floor
from ftm_engine.formats.inputs import read_input
from ftm_engine.metrics import evaluate, in_metres, position_errors
from ftm_engine.signals import PhoneWalk, Sensor
from ftm_engine.survey.learn import learn_survey
from ftm_engine.trackers.inertial.pedometer import gait_of, legs
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.learned.cell_id import learn_cells
from ftm_engine.trackers.learned.looks import joined
from ftm_engine.trackers.learned.scan_map import learn_scan_map
from ftm_engine.trackers.learned.stored import survey_of
from ftm_engine.trackers.learned.training import labelled_looks, learn_signals, with_range_models
from ftm_engine.trackers.registry import honoured
from ftm_engine.tracking import locate, venue_options
from ftm_engine.truth import Recording

CELLS_M = {"office": 0.455, "apartment": 0.48}
"""As the data set's authors state them."""
OFFICE_WALKS = ("Office1_80MHz.csv", "Office2_80MHz.csv", "Office4_80MHz.csv")
"""The walks that share a venue."""
PLAIN = "plain 5-NN"
_PAPER_DISTANCE_ERROR = 5.0
_PHONE_RUNS: dict[str, dict[str, Any]] = {
    "cell-id": {},
    "fingerprint": {},
    "fingerprint-kalman": {},
    "fusion without the map": {"floor_plan": None},
    "fusion": {},
    "fusion --smooth": {"smooth": True},
}
_RANGE_METHODS = (
    "nls",
    "cell-id",
    "fingerprint",
    "fingerprint-kalman",
    "mlp-position",
    "mlp-range",
)


@dataclass(frozen=True)
class Line:
    case: str
    method: str
    p50: float
    p67: float
    p95: float
    unit: str = "m"
    inside_ellipse_95: float | None = None
    under: tuple[float, float] | None = None
    """The target at 67% and 95%."""

    @classmethod
    def of(cls, case: str, method: str, errors: Any, **more: Any) -> "Line":
        p50, p67, p95 = np.percentile(errors, [50, 67, 95]).tolist()
        return cls(case, method, p50, p67, p95, **more)

    @property
    def met(self) -> bool | None:
        return self.under and self.p67 < self.under[0] and self.p95 < self.under[1]


class _Pool:
    """One method's errors over several recordings."""

    def __init__(self) -> None:
        self.errors_m: list[float] = []
        self._inside = 0.0

    def add(self, fixes: Fixes, recording: Recording[Any]) -> None:
        errors_m = np.hypot(*position_errors(fixes, recording.truth).T[:2])
        if len(errors_m := errors_m[np.isfinite(errors_m)]):
            self.errors_m += errors_m.tolist()
            self._inside += len(errors_m) * (evaluate(fixes, recording).inside_ellipse_95 or 0)

    def line(self, case: str, method: str, under: tuple[float, float] | None = None) -> Line:
        inside = self._inside / len(self.errors_m)
        return Line.of(case, method, self.errors_m, inside_ellipse_95=inside, under=under)


def measure(folder: Path, on_progress: Callable[[float], None]) -> list[Line]:
    found = {path.name: path for path in sorted(folder.rglob("*"), key=lambda p: -len(p.parts))}
    lines: list[Line] = []
    for room, cell_m in CELLS_M.items():
        train, test = (found.get(f"database_{room}_{part}.csv") for part in ("train", "test"))
        if train and test:
            lines += table_lines(room, read_input(train), read_input(test), cell_m)
    if all(name in found for name in OFFICE_WALKS):
        lines += office_lines([read_input(found[name]) for name in OFFICE_WALKS])
    if INFO in found and len(traces := sorted(found[INFO].parent.glob("*/*.txt"))) > 1:
        plan = venue_options(Options(), read_floor(found[INFO].parent), "fusion")
        lines += phone_lines([read_input(path) for path in traces], plan, on_progress)
    if not lines:
        raise FtmError(
            f"{folder} holds no fingerprint tables, Office walks or floor of phone walks. "
            "docs/fingerprints.md and docs/phone-walks.md say where to get them."
        )
    return lines


def table_lines(
    room: str, train: Recording[Any], test: Recording[Any], cell_m: float
) -> Iterator[Line]:
    """The baseline takes each training row as a neighbour, and the file's values for unheard."""
    survey = learn_signals([train])

    def scored(case: str, method: str, signal: str | None, under: Any = None) -> Line:
        pool, options = _Pool(), Options(survey=survey, signal=signal)
        pool.add(*in_metres(locate(test.measurements, method, options), test, cell_m))
        return pool.line(case, method, under)

    names = list(train.measurements.access_points)
    for signal, unheard in (("rss", -200.0), ("rtt", 100.0)):
        known, asked = (
            np.nan_to_num(r.measurements.values(signal, names), nan=unheard) for r in (train, test)
        )
        places = _plain(known, train.truth.position_m[:, :2], asked)
        errors_m = cell_m * np.hypot(*(places - test.truth.position_m[:, :2]).T)
        yield (plain := Line.of(f"{room}, {signal}", PLAIN, errors_m))
        yield scored(plain.case, "fingerprint", signal, (plain.p67, plain.p95))
        yield scored(plain.case, "fingerprint-kalman", signal)
    yield scored(f"{room}, both", "fingerprint", "both")
    yield scored(f"{room}, rss", "cell-id", None)


def office_lines(walks: Sequence[Recording[Any]]) -> Iterator[Line]:
    """Each walk by a survey of the others, with the errors pooled. `nls` needs no survey."""
    pools: dict[str, _Pool] = defaultdict(_Pool)
    for walk in walks:
        others = [other for other in walks if other is not walk]
        options = Options(height_m=1.4, survey=with_range_models(learn_survey(others), others))
        for method in _RANGE_METHODS:
            pools[method].add(locate(walk.measurements, method, honoured(method, options)), walk)
    return (pool.line("Office walks", method) for method, pool in pools.items())


def phone_lines(
    walks: Sequence[Recording[Any]],
    plan: Options,
    on_progress: Callable[[float], None],
    runs: Sequence[str] = tuple(_PHONE_RUNS),
) -> Iterator[Line]:
    """Each walk by a survey of all others, scored at its scans, as the baseline can only be.

    The survey is that of `learn_signals`, with what each walk adds to it worked out once.
    """
    looks, strides = [labelled_looks([walk]) for walk in walks], [legs(walk) for walk in walks]
    pools: dict[str, _Pool] = defaultdict(_Pool)
    distance_errors = []
    for left_out, walk in enumerate(walks):
        seen, places = zip(*looks[:left_out], *looks[left_out + 1 :], strict=True)
        known = joined(seen), np.vstack(places)
        gait = gait_of(strides[:left_out] + strides[left_out + 1 :])
        models = {"fingerprint-scans": learn_scan_map(*known), "cell-id": learn_cells(*known)}
        options = replace(plan, survey=survey_of("phone", models | {"gait": gait}))
        scans = walk.measurements.row[walk.measurements.ends_scan]
        for name in runs:
            method, wanted = name.split()[0], replace(options, **_PHONE_RUNS[name])
            fixes = locate(walk.measurements, method, honoured(method, wanted))
            pools[name].add(fixes[np.isin(fixes.row, scans)], walk)
        true_m, stepped, _ = strides[left_out]
        if true_m:
            distance_errors.append(100 * abs(gait["gain"][0] * stepped / true_m - 1))
        on_progress((left_out + 1) / len(walks))
    yield (plain := Line.of("phone walks", PLAIN, _plain_scan_errors_m(walks)))
    for name, pool in pools.items():
        half = (plain.p67 / 2, plain.p95 / 2) if name in ("fusion", "fusion --smooth") else None
        yield pool.line(plain.case, name, half)
    paper = (_PAPER_DISTANCE_ERROR, _PAPER_DISTANCE_ERROR)
    yield Line.of("distance of each walk", "dead-reckoning", distance_errors, unit="%", under=paper)


def _plain_scan_errors_m(walks: Sequence[Recording[PhoneWalk]]) -> Floats:
    """On every reading of a scan, cached or not, with −100 dBm for an unheard access point."""
    ids = np.unique(np.concatenate([walk.measurements.bssid for walk in walks]))
    scans, places_m = [], []
    for walk in walks:
        wifi = walk.measurements.sensor == Sensor.WIFI
        readings, truth = walk.measurements[wifi], walk.truth[wifi]
        rss_dbm = np.full((readings.ends_scan.sum(), len(ids)), -100.0)
        scan = readings.scan
        rss_dbm[scan, np.searchsorted(ids, readings.bssid)] = readings.values[:, 0]
        scans.append(rss_dbm[truth.known[readings.ends_scan]])
        places_m.append(truth.position_m[truth.known & readings.ends_scan, :2])
    errors_m = [
        _plain(
            np.vstack(scans[:k] + scans[k + 1 :]),
            np.vstack(places_m[:k] + places_m[k + 1 :]),
            scans[k],
        )
        - places_m[k]
        for k in range(len(walks))
        if len(scans[k])
    ]
    return np.asarray(np.hypot(*np.vstack(errors_m).T))


def _plain(known: Floats, places: Floats, asked: Floats) -> Floats:
    return np.asarray(KNeighborsRegressor(5).fit(known, places).predict(asked))
