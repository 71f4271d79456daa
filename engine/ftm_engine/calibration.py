"""Each station's ranges err by an offset and a scale: measured = scale · true + offset."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Ranges
from ftm_engine.robust import SIGMA_PER_MEDIAN
from ftm_engine.venue import Calibration, Station, Venue, band_of

_FEWEST_RANGES = 10
_LEAST_SPAN_M = 4.0
"""Over less than this, the multipath at each spot would pass for a scale."""
_LARGEST_SCALE_ERROR = 0.03
_PLAUSIBLE_SCALES = (0.5, 2.0)
_OBSTRUCTED_SCALE = 1.2
_OBSTRUCTED_ERROR_M = 1.0
_LARGEST_OFFSET_M = 100_000.0
_BIWEIGHT_SIGMAS = 4.685
"""Tukey's constant: 95% efficient on Gaussian noise, and no weight beyond it."""
_LEAST_SIGMA_M = 0.001
_LOW_PERCENTILE = 20
"""A fit starts among the short ranges, so that it settles on the direct path, not on echoes."""
_ITERATIONS = 30


@dataclass(frozen=True)
class Fit:
    """A station's calibration, and how it does on the ranges that it was fitted to."""

    calibration: Calibration
    ranges: int
    outliers: int
    span_m: float
    """Between the 5th and the 95th percentile of the true distances."""
    has_scale: bool
    """False if the ranges could settle only an offset."""
    before_m: float
    """The median absolute error of the ranges as measured."""
    after_m: float

    @property
    def looks_obstructed(self) -> bool:
        """Whether the fit seems to describe walls more than the devices."""
        return self.calibration.scale > _OBSTRUCTED_SCALE or self.after_m > _OBSTRUCTED_ERROR_M


def apply_calibration(ranges: Ranges, venue: Venue) -> Ranges:
    """Correct ranges as the card gave them, each for the channel that its station is on."""
    present = set(ranges.station.tolist())
    range_m = ranges.range_m.copy()
    for station in venue.stations:
        if station.id in present and (calibration := station.calibration):
            rows = ranges.station == station.id
            range_m[rows] = _corrected(range_m[rows], calibration)
    return replace(ranges, range_m=range_m)


def fit_calibration(
    station: Station, true_m: Floats, measured_m: Floats, *, offset_only: bool = False
) -> Fit:
    """Fit a calibration for the channel that the station is on, to ranges as the card gave them."""
    known = np.isfinite(true_m) & np.isfinite(measured_m)
    true_m, measured_m = true_m[known], measured_m[known]
    if len(true_m) < _FEWEST_RANGES:
        raise UnsuitableError(
            f"station {station.id} has {len(true_m)} ranges at a known distance, and a fit needs "
            f"{_FEWEST_RANGES}. Record for longer."
        )
    error_m = measured_m - true_m
    line = None
    if not offset_only:  # Many far too short ranges spoil a low start, but not a middle one.
        line = _fit_line(true_m, error_m, _low) or _fit_line(true_m, error_m, np.median)
    offset_m, slope, weights = line or _refine(true_m, error_m, _low(error_m), None)
    if abs(offset_m) > _LARGEST_OFFSET_M:
        raise UnsuitableError(
            f"station {station.id} is off by {offset_m:.3g} m. Check that distances are in metres."
        )
    calibration = Calibration(
        band=band_of(station.frequency_mhz) if station.frequency_mhz else None,
        width=station.width_mhz,
        offset=round(offset_m, 3),
        scale=round(1 + slope, 4),
    )
    return Fit(
        calibration,
        ranges=len(true_m),
        outliers=int(np.sum(weights == 0)),
        span_m=_span_m(true_m),
        has_scale=line is not None,
        before_m=float(np.median(np.abs(error_m))),
        after_m=float(np.median(np.abs(_corrected(measured_m, calibration) - true_m))),
    )


def _corrected(range_m: Floats, calibration: Calibration) -> Floats:
    return (range_m - calibration.offset_m) / calibration.scale


def _span_m(true_m: Floats) -> float:
    return float(np.ptp(np.percentile(true_m, [5, 95])))


def _fit_line(
    true_m: Floats, error_m: Floats, typical: Callable[[Floats], float]
) -> tuple[float, float, Floats] | None:
    """The error as a line in the distance; None if the data do not settle its slope."""
    if (span_m := _span_m(true_m)) < _LEAST_SPAN_M:
        return None
    # Start through the typical errors of the near and the far third, which outliers barely move.
    low_m = np.percentile(true_m, 5)
    near, far = true_m <= low_m + span_m / 3, true_m >= low_m + 2 * span_m / 3
    run_m = float(np.median(true_m[far]) - np.median(true_m[near]))
    slope = (typical(error_m[far]) - typical(error_m[near])) / run_m
    offset_m, slope, weights = _refine(true_m, error_m, typical(error_m - slope * true_m), slope)
    kept_m = true_m[weights > 0]
    sigma_m = _sigma_m(error_m - offset_m - slope * true_m)
    is_settled = (
        _span_m(kept_m) >= _LEAST_SPAN_M
        and sigma_m / (kept_m.std() * np.sqrt(len(kept_m))) <= _LARGEST_SCALE_ERROR
        and _PLAUSIBLE_SCALES[0] <= 1 + slope <= _PLAUSIBLE_SCALES[1]
    )
    return (offset_m, slope, weights) if is_settled else None


def _refine(
    true_m: Floats, error_m: Floats, offset_m: float, start_slope: float | None
) -> tuple[float, float, Floats]:
    """Least squares, reweighted with Tukey's biweight. With no slope to start from, it stays 0."""
    slope = start_slope or 0.0
    for _ in range(_ITERATIONS):
        residual_m = error_m - offset_m - slope * true_m
        share = np.minimum(np.abs(residual_m) / (_BIWEIGHT_SIGMAS * _sigma_m(residual_m)), 1)
        weights = (1 - share**2) ** 2
        centred_m = true_m - np.average(true_m, weights=weights)
        if start_slope is not None and (spread := np.sum(weights * centred_m**2)) > 0:
            slope = float(np.sum(weights * centred_m * error_m) / spread)
        offset_m = float(np.average(error_m - slope * true_m, weights=weights))
    return offset_m, slope, weights


def _low(error_m: Floats) -> float:
    return float(np.percentile(error_m, _LOW_PERCENTILE))


def _sigma_m(residual_m: Floats) -> float:
    """The noise of the direct path. Walls only lengthen a range, so the short side shows it.

    If gross faults make that side the wider, both sides together give the better measure.
    """
    short_m = residual_m[residual_m <= max(0.0, _low(residual_m))]
    deviation_m = min(float(np.median(np.abs(side_m))) for side_m in (short_m, residual_m))
    return max(SIGMA_PER_MEDIAN * deviation_m, _LEAST_SIGMA_M)
