"""Fitting a trajectory to the path that the measurements give: in time, and in the plane."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ftm_engine.arrays import Floats
from ftmd.dataset.messages import Offset
from ftmd.dataset.track import Track, as_complex

_Flat: TypeAlias = NDArray[np.complex128]

_STEP_S = 0.25
_ERROR_LASTS_S = 8.0
"""For about this long a fix errs in the same way, so such a stretch counts as one sample."""
_SHORTEST_S = 10.0
_WORST_SIGMA_S = 1.5
_SAME_CLOCK_S = 2.0
_LEAST_ERROR_M2 = 0.3**2
_MISFIT_M2 = 3.0**2
_MISFIT_RATIO = 3.0


@dataclass(frozen=True)
class Frame:
    """How true places would have to be moved to lie on the fixes."""

    x_m: float
    y_m: float
    turn_deg: float
    scale: float
    mirrored: bool


@dataclass(frozen=True)
class Timing:
    offset: Offset | None
    doubt: str = ""
    """Why the walk does not determine the offset."""


def estimate_offset(trajectory: Track, fixes: Track) -> Timing:
    """The offset, of any size, with the least mean square distance between the two.

    If the walk leaves it open and the trajectory's clock may be right, that is assumed.
    """
    if min(_length_s(trajectory), _length_s(fixes)) < _SHORTEST_S:
        return _left_open(trajectory, fixes, f"there is under {_SHORTEST_S:g} s to compare")
    offsets_s, overlap_s, as_given_m2, moved_m2 = _costs(trajectory, fixes)
    if overlap_s.max() < _SHORTEST_S:
        return _left_open(trajectory, fixes, f"there is under {_SHORTEST_S:g} s to compare")
    cost_m2 = moved_m2 if _is_misfit(as_given_m2.min(), moved_m2.min()) else as_given_m2
    best = int(cost_m2.argmin())
    margin = max(0.2, 3 * _ERROR_LASTS_S / overlap_s[best])
    close = np.flatnonzero(cost_m2 <= cost_m2[best] + margin * max(cost_m2[best], _LEAST_ERROR_M2))
    valleys = np.split(close, np.flatnonzero(np.diff(close) > 2 / _STEP_S) + 1)
    error_m2 = max(cost_m2[best], _LEAST_ERROR_M2)
    sigma_s = _sigma_s(trajectory.shifted(offsets_s[best]), fixes, error_m2, cost_m2 is moved_m2)
    if sigma_s > _WORST_SIGMA_S:
        return _left_open(trajectory, fixes, "the client moved too little")
    if len(valleys) > 1:
        rivals_s = [offsets_s[v[cost_m2[v].argmin()]] for v in valleys]
        shown = ", ".join(f"{offset_s:+.1f} s" for offset_s in rivals_s[:4])
        doubt = f"the route repeats, and {len(valleys)} offsets fit about as well ({shown})"
        if min(map(abs, rivals_s)) < _SAME_CLOCK_S:
            return _left_open(trajectory, fixes, doubt)
        return Timing(None, doubt)
    offset_s = offsets_s[best] + _STEP_S * _vertex(cost_m2, best)
    return Timing(Offset(round(float(offset_s), 3), "estimated", round(sigma_s, 3)))


def other_frame(true_m: Floats, fixed_m: Floats) -> Frame | None:
    """The move that fits the truth to the fixes, if it fits far better than none does."""
    true, fixed = as_complex(true_m), as_complex(fixed_m)
    known = np.isfinite(true + fixed)
    true, fixed = true[known], fixed[known]
    if len(true) < 10 or np.var(fixed) < 1.0 or np.var(true) < 1e-6:
        return None
    fits = [_similar(true, fixed), _similar(true.conj(), fixed)]
    errors_m2 = [float(np.mean(abs(fitted - fixed) ** 2)) for fitted, _ in fits]
    mirrored = bool(errors_m2[1] < errors_m2[0] / 2)
    if not _is_misfit(float(np.mean(abs(true - fixed) ** 2)), errors_m2[mirrored]):
        return None
    gain = fits[mirrored][1]
    origin = fixed.mean() - true.mean() * np.exp(1j * np.angle(gain))
    return Frame(origin.real, origin.imag, float(np.angle(gain, deg=True)), abs(gain), mirrored)


def _length_s(track: Track) -> float:
    return float(np.ptp(track.time_s)) if len(track) else 0.0


def _left_open(trajectory: Track, fixes: Track, doubt: str) -> Timing:
    overlaps = np.isfinite(trajectory.at(fixes.time_s)[:, 0]).any()
    return Timing(Offset(0.0, "assumed") if overlaps else None, doubt)


def _is_misfit(as_given_m2: float, moved_m2: float) -> bool:
    return bool(as_given_m2 > max(_MISFIT_M2, _MISFIT_RATIO * moved_m2))


def _similar(true: _Flat, fixed: _Flat) -> tuple[_Flat, complex]:
    """The true places turned, scaled and shifted onto the fixes, and the factor that does so."""
    centred = true - true.mean()
    gain = complex(np.vdot(centred, fixed) / max(np.vdot(centred, centred).real, 1e-12))
    return fixed.mean() + gain * centred, gain


def _sampled(track: Track) -> tuple[_Flat, Floats, complex]:
    """On a regular grid, about their mean and 0 where unknown; which are known; and the mean."""
    flat = as_complex(track.at(np.arange(track.time_s[0], track.time_s[-1], _STEP_S)))
    known = np.isfinite(flat)
    centre = complex(flat[known].mean())
    return np.where(known, flat - centre, 0), known.astype(np.float64), centre


def _costs(trajectory: Track, fixes: Track) -> tuple[Floats, Floats, Floats, Floats]:
    """Every offset, its overlap, and the mean square distance as given and in the best frame.

    Each mean over the overlap is a cross-correlation, so all offsets cost a few FFTs.
    """
    (p, has_p, p_centre), (f, has_f, f_centre) = _sampled(trajectory), _sampled(fixes)
    count = len(p) + len(f) - 1
    size = 1 << count.bit_length()

    def total(of_p: NDArray[Any], of_f: NDArray[Any]) -> _Flat:
        return np.fft.ifft(np.fft.fft(of_p[::-1], size) * np.fft.fft(of_f, size))[:count]

    samples = total(has_p, has_f).real.round()
    n = np.maximum(samples, 1)
    mean_p, mean_f = total(p, has_f) / n, total(has_p, f) / n
    var_p = total(abs(p) ** 2, has_f).real / n - abs(mean_p) ** 2
    var_f = total(has_p, abs(f) ** 2).real / n - abs(mean_f) ** 2
    direct = total(p.conj(), f) / n - mean_p.conj() * mean_f
    mirrored = total(p, f) / n - mean_p * mean_f
    as_given = var_p + var_f - 2 * direct.real + abs(mean_p + p_centre - mean_f - f_centre) ** 2
    moved = var_f - np.maximum(abs(direct), abs(mirrored)) ** 2 / np.maximum(var_p, 1e-6)
    # A free frame fits a short overlap by chance, so it is held to a longer one.
    as_given[samples < 0.5 * samples.max()] = moved[samples < 0.75 * samples.max()] = np.inf
    offsets_s = fixes.time_s[0] - trajectory.time_s[0] + (np.arange(count) - len(p) + 1) * _STEP_S
    return offsets_s, samples * _STEP_S, as_given, moved


def _vertex(cost: Floats, best: int) -> float:
    """Where between the steps a parabola through the best three has its minimum."""
    three = cost[max(best - 1, 0) : best + 2]
    if len(three) < 3 or not np.isfinite(three).all():
        return 0.0
    return float((three[0] - three[2]) / max(2 * (three[0] - 2 * three[1] + three[2]), 1e-12))


def _sigma_s(trajectory: Track, fixes: Track, error_m2: float, free_frame: bool) -> float:
    """An error along the path looks like one in time, by the inverse of the speed."""
    time_s = np.arange(fixes.time_s[0], fixes.time_s[-1], _STEP_S)
    before, after = (as_complex(trajectory.at(time_s + half_s)) for half_s in (-1.0, 1.0))
    fixed = as_complex(fixes.at(time_s))
    known = np.isfinite(before + after + fixed)
    true, velocity = (after + before)[known] / 2, (after - before)[known] / 2
    if free_frame and known.any():  # What a shift or a turn can mimic says nothing of time.
        velocity = abs(_similar(true, fixed[known])[1]) * (velocity - _similar(true, velocity)[0])
    information = float(np.sum(abs(velocity) ** 2)) * _STEP_S / _ERROR_LASTS_S
    return float(np.sqrt(error_m2 / 2 / max(information, 1e-12)))
