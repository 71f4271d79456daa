"""A scenario that resembles a recording with truth: its twin.

The errors are fitted by simulated moments. The twin is recorded, its residuals are found exactly as
the real ones are, and its settings move until their quantiles agree, near and far.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ftm_engine.arrays import Floats, Ints, Table
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Broadcasts, Measurements
from ftm_engine.sim.profiles import overlaid
from ftm_engine.sim.recordings import simulate
from ftm_engine.sim.scenario import Scenario
from ftm_engine.survey.broadcast_errors import broadcast_errors
from ftm_engine.truth import Recording
from ftm_engine.units import PS_PER_S

LEAST_ROWS = 500
_LONGEST_FITTED_S = 900.0
_SEEDS = 4
"""Each draws other fields of error by place, so that the fit does not lean on one."""
_MOST_STEPS = 9
_WAYPOINT_SPACING_M = 2.0
_QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
_BANDS, _PLACES = 4, 500


@dataclass(frozen=True, eq=False, kw_only=True)
class Residuals(Table):
    """The client's measured distances minus the true ones, in order of time."""

    time_s: Floats
    station: Ints
    distance_m: Floats
    error_m: Floats

    @property
    def change_m(self) -> Floats:
        """Each error minus the same station's last, which leaves the white noise; NaN at first."""
        order = np.argsort(self.station, kind="stable")
        change_m = np.full(len(self), np.nan)
        same = np.diff(self.station[order]) == 0
        change_m[order[1:][same]] = np.diff(self.error_m[order])[same]
        return change_m


def residuals_of(recording: Recording[Measurements]) -> Residuals:
    """For broadcasts, what all stations' errors share at a moment is lost in the client's clock."""
    rows = recording.measurements
    place_m = recording.truth.at(rows.row).position_m
    station = rows.tx if isinstance(rows, Broadcasts) else rows.station
    ids, index = np.unique(station, return_inverse=True)
    stations_m = np.array([rows.stations[i] for i in ids.tolist()]).reshape(-1, 3)
    distance_m = np.linalg.norm(place_m - stations_m[index], axis=1)
    if isinstance(rows, Broadcasts):
        time_ps, error_m = rows.toa_ps, broadcast_errors(rows, place_m)
    else:
        time_ps, error_m = rows.time_ps, rows.range_m - distance_m
    found = Residuals(
        row=rows.row,
        time_s=time_ps / PS_PER_S,
        station=station,
        distance_m=distance_m,
        error_m=error_m,
    )
    found = found[np.isfinite(error_m) & rows.by_client]
    return found[np.argsort(found.time_s, kind="stable")]


def twin_residuals(twin: Scenario, first_seed: int = 0) -> list[Residuals]:
    """Of a few recordings, which start at even shares of the route."""
    route, walks = twin.walk.route_m, []
    for number in range(_SEEDS):
        first = len(route) * number // _SEEDS
        changes = {
            "seed": first_seed + number,
            "duration_s": min(twin.duration_s, _LONGEST_FITTED_S),
            "walk": twin.walk.model_copy(update={"route_m": route[first:] + route[:first]}),
        }
        walks.append(residuals_of(simulate(twin.model_copy(update=changes))))
    return walks


def fit_scenario(
    recording: Recording[Measurements], on_progress: Callable[[float], None] = lambda _: None
) -> Scenario:
    """The recording's stations, route, pace and schedule, with errors like its own."""
    real = residuals_of(recording)
    if len(real) < LEAST_ROWS or np.ptp(real.time_s) <= 0:
        raise UnsuitableError(
            f"a fit needs {LEAST_ROWS} of the client's rows with a true x, y and z, "
            f"and there are {len(real)}."
        )
    setting, table = setting_of(recording, real), recording.measurements.kind.replace("-", "_")
    edges_m = np.quantile(real.distance_m, np.linspace(0, 1, _BANDS + 1)[1:-1])
    wanted_m = _moments([real], edges_m)
    # A quantile is known as well as its neighbours are near.
    spread_m = np.fmax(
        4 * np.hstack([np.gradient(wanted_m[:, :-2], axis=1), wanted_m[:, -2:]]), 1e-3
    )
    near_m = real.error_m[real.distance_m <= edges_m[0]]
    outlier_m = (np.quantile(near_m, [0.002, 0.998]) - np.median(near_m)).clip(-1e3, 1e3).round(3)
    free = _free_settings(real, near_m, edges_m)
    names = [name for name in free if name != "offset_m" or table == "two_way"]
    start, least, most, step = np.array([free[name] for name in names]).T
    done = 0

    def twin(values: Floats) -> Scenario:
        errors = dict(zip(names, values.round(4).tolist(), strict=True))
        channel = {table: errors | {"outlier_m": outlier_m.tolist()}}
        return Scenario.model_validate(overlaid(setting, {"channel": channel}))

    def misfit(values: Floats) -> Floats:
        nonlocal done
        on_progress(min(1.0, (done := done + 1) / (_MOST_STEPS * (len(names) + 2))))
        gaps = (_moments(twin_residuals(twin(values)), edges_m) - wanted_m) / spread_m
        return np.asarray(np.nan_to_num(gaps).ravel())

    def slopes(values: Floats) -> Floats:
        nudges = np.diag(step * np.where(values + step > most, -1, 1))
        here = misfit(values)
        return np.column_stack([(misfit(values + nudge) - here) / nudge.sum() for nudge in nudges])

    fitted = least_squares(
        misfit,
        start.clip(least, most),
        slopes,
        (least, most),
        loss="soft_l1",
        f_scale=0.1,
        x_scale=step,
        max_nfev=_MOST_STEPS,
        ftol=0.003,
    )
    return twin(fitted.x)


def _free_settings(
    real: Residuals, near_m: Floats, edges_m: Floats
) -> dict[str, tuple[float, float, float, float]]:
    """Each one's first guess, its least and most, and a step that clearly changes the errors."""
    # Half of Gaussian noise's changes are within 0.95 σ, and its quartiles are 1.35 σ apart.
    noise_m = float(np.fmax(np.nanmedian(np.abs(real.change_m)) / 0.95, 1e-3))
    low_m, centre_m, high_m = np.quantile(near_m, [0.25, 0.5, 0.75]).tolist()
    multipath_m = max(((high_m - low_m) / 1.35) ** 2 - noise_m**2, 0.04 * noise_m**2) ** 0.5
    excess_m = float(np.median(real.error_m[real.distance_m >= edges_m[-1]])) - centre_m
    return {
        "noise_m": (noise_m, 0, 100, 0.15 * noise_m),
        "multipath_m": (multipath_m, 0, 100, 0.2 * noise_m),
        "nlos_m": (max(2 * excess_m, 0.2 * noise_m), 0, 100, 0.7 * noise_m),
        "nlos_noise": (0.15, 0, 3, 0.1),
        "outlier_chance": (0.03, 0, 0.2, 0.02),
        "clear_m": (edges_m[1] / 2, 1, 100, 1),
        "contrast": (0.8, 0.05, 2, 0.2),
        "offset_m": (centre_m, -100, 100, 0.15 * noise_m),
    }


def _moments(walks: list[Residuals], edges_m: Floats) -> Floats:
    """For each band of distance, and for all: quantiles of the errors, and two of their changes."""
    error_m = np.concatenate([walk.error_m for walk in walks])
    change_m = np.abs(np.concatenate([walk.change_m for walk in walks]))
    band = np.searchsorted(edges_m, np.concatenate([walk.distance_m for walk in walks]))
    moments = np.full((_BANDS + 1, len(_QUANTILES) + 2), np.nan)
    for number, rows in enumerate([*(band == n for n in range(_BANDS)), band >= 0]):
        if np.isfinite(change_m[rows]).any():
            moments[number, :-2] = np.quantile(error_m[rows], _QUANTILES)
            moments[number, -2:] = np.nanquantile(change_m[rows], [0.5, 0.8])
    return moments


def setting_of(recording: Recording[Measurements], real: Residuals) -> dict[str, Any]:
    """All of the twin but its errors."""
    places_m = recording.truth.at(real.row).position_m
    route = [places_m[0, :2]]
    for place_m in places_m[:, :2]:
        if np.hypot(*(place_m - route[-1])) > _WAYPOINT_SPACING_M:
            route.append(place_m)
    duration_s = float(np.ptp(real.time_s))
    length_m = np.linalg.norm(np.diff(route, axis=0), axis=1).sum()
    gaps_s = np.concatenate(
        [np.diff(real.time_s[real.station == i]) for i in np.unique(real.station)]
    )
    period_s = float(np.clip(np.median(gaps_s[gaps_s > 0]) if gaps_s.any() else 1, 0.01, 10))
    stations = recording.measurements.stations
    schedule: dict[str, float] = {"beacon_hz": round(1 / period_s, 2)}
    if recording.measurements.kind == "two-way":
        schedule = {"round_s": round(period_s, 3), "peers": len(stations)}
    rounds = np.searchsorted(real.time_s, np.linspace(real.time_s[0], real.time_s[-1], _PLACES))
    tried_m = np.linalg.norm(places_m[rounds, None] - np.array(list(stations.values())), axis=2)
    loss, reach_m, fade = _hearing(
        real.distance_m, tried_m.ravel(), duration_s / period_s / _PLACES
    )
    return {
        "kind": recording.measurements.kind,
        "duration": round(duration_s, 1),
        "venue": {
            "client_height": round(float(np.median(places_m[:, 2])), 2),
            "station": [{"id": i, "position": at} for i, at in sorted(stations.items())],
        },
        "walk": {
            "route": np.round(route, 2).tolist(),
            "speed_m_s": round(min(float(length_m) / duration_s, 100), 3),
            "stop_chance": 0,
        },
        "schedule": schedule,
        "channel": {
            "reach_m": reach_m,
            "fade": fade,
            recording.measurements.kind.replace("-", "_"): {"loss": loss},
        },
    }


def _hearing(heard_m: Floats, tried_m: Floats, weight: float) -> list[float]:
    """The loss, reach and fade that best turn the distances tried into those heard."""
    bins_m = np.histogram_bin_edges(np.append(heard_m, tried_m), 20)
    heard, tried = np.histogram(heard_m, bins_m)[0], weight * np.histogram(tried_m, bins_m)[0]
    centres_m, furthest_m = (bins_m[1:] + bins_m[:-1]) / 2, heard_m.max() + 1

    def misfit(values: Floats) -> Floats:
        loss, reach_m, fade = values
        expected = tried * (1 - loss) * (1 - np.minimum(centres_m / reach_m, 1) ** fade)
        return np.asarray((expected - heard) / np.sqrt(tried + 1))

    bounds = (0, furthest_m, 0.5), (0.9, 10 * furthest_m, 20)
    fitted: list[float] = (
        least_squares(misfit, (0.1, 1.5 * furthest_m, 4), bounds=bounds).x.round(3).tolist()
    )
    return fitted
