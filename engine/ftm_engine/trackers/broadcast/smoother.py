"""Improve fixes with later measurements.

A window of the live filter's steps is filtered again and smoothed by the modified Bryson-Frazier
recursion, which inverts no matrix. Each pass linearises at the last pass's track, and weighs each
beacon by its error against that track, which tells outliers better than an innovation can.
"""

import math

import numpy as np

from ftm_engine._jit import inner_kernel, lean_kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.broadcast.models import (
    course_left,
    linearise,
    predict_client,
    project,
    rate_left,
)
from ftm_engine.trackers.broadcast.noise import clipped_m, effective_m2
from ftm_engine.trackers.broadcast.state import (
    DRIFT,
    NONE,
    OFFSET,
    RATE,
    SLOTS,
    STATES,
    VX,
    Record,
    X,
    Y,
    Z,
)
from ftm_engine.trackers.kalman import correct, shear, shrink

_WORK = np.dtype(
    [
        ("x", float, STATES),  # filtered
        ("p", float, (STATES, STATES)),
        ("h", float, STATES),
        ("ph", float, STATES),
        ("innovation_m", float),
        ("variance_m2", float),
        ("smoothed", float, STATES),
        ("error_m", float),  # the beacon's, against the smoothed track
        ("trend_m", float),  # the mean error of its station's beacons around it
        ("speed_m2", float),
    ],
    align=True,
)
"""What the smoother works out for each step."""

_PASSES = 4
_TREND_BEACONS = 5.0
_BIAS_LEFT = 1.4
"""Smoothing shrinks the filter's covariance, but not the biases for which part of it stood."""
_MODE_LAG_S = 2.0
"""The live filter notices a change of pace about this late."""


def smoothed(steps: Record, estimates: Floats, height_m2: float) -> Floats:
    """Better estimates for these steps."""
    works: Record = np.zeros(len(steps) + 1, _WORK)
    estimates = estimates.copy()
    _smooth(steps, works, np.zeros(SLOTS), estimates, height_m2)
    return estimates


@inner_kernel
def _error_m(step: Record, work: Record) -> float:
    """Linearise at the smoothed state, and return the beacon's error against it."""
    expected_m = linearise(work.smoothed, step, work.h)
    for i in range(STATES):
        expected_m += work.h[i] * work.smoothed[i]
    error_m: float = step.pseudorange_m - expected_m
    return error_m


@inner_kernel
def _forward(steps: Record, works: Record, height_m2: float) -> None:
    for k in range(len(steps)):
        step, work = steps[k], works[k]
        for i in range(STATES):
            work.x[i] = works[k - 1].x[i] if k else step.x[i]
            for j in range(STATES):
                work.p[i, j] = works[k - 1].p[i, j] if k else step.p[i, j]
        work.variance_m2 = math.inf
        if k == 0:
            continue
        predict_client(work.x, work.p, step.time_s - steps[k - 1].time_s, work.speed_m2, height_m2)
        if step.noise_m2 < math.inf:
            error_m = _error_m(step, work)
            _, state_m2 = project(work.x, work.p, work.h, work.ph)
            work.innovation_m = error_m
            for i in range(STATES):
                work.innovation_m += work.h[i] * (work.smoothed[i] - work.x[i])
            work.variance_m2 = state_m2 + effective_m2(step, error_m, step.clock_m2, work.trend_m)
            correct(work.x, work.p, STATES, work.ph, work.innovation_m, work.variance_m2)


@inner_kernel
def _undo_update(work: Record, later: Record) -> None:
    """λ ← Cᵀ·λ + hᵀ·innovation/S and Λ ← Cᵀ·Λ·C + hᵀ·h/S, where C = I − P·hᵀ·h/S."""
    h, inverse = work.h, 1 / work.variance_m2
    pulled, curvature = project(later.x, later.p, work.ph, later.ph)
    for i in range(STATES):
        later.x[i] += h[i] * (work.innovation_m - pulled) * inverse
        for j in range(STATES):
            crossed = h[i] * later.ph[j] + later.ph[i] * h[j]
            later.p[i, j] += (h[i] * h[j] * (1 + curvature * inverse) - crossed) * inverse


@inner_kernel
def _undo_prediction(later: Record, dt: float) -> None:
    """λ ← Fᵀ·λ and Λ ← Fᵀ·Λ·F: the steps of `predict_client`, transposed and in reverse."""
    x, p, n = later.x, later.p, STATES
    left, acted_s = course_left(dt)
    for axis in range(2):
        shrink(x, p, n, VX + axis, left)
        shear(x, p, n, VX + axis, X + axis, acted_s)
    shrink(x, p, n, RATE, rate_left(dt))
    shear(x, p, n, RATE, DRIFT, dt)
    shear(x, p, n, RATE, OFFSET, dt * dt / 2)
    shear(x, p, n, DRIFT, OFFSET, dt)


@inner_kernel
def _covariance(work: Record, later: Record, a: int, b: int) -> float:
    """One entry of P − P·Λ·P."""
    total: float = work.p[a, b]
    for i in range(STATES):
        inner = 0.0
        for j in range(STATES):
            inner += later.p[i, j] * work.p[b, j]
        total -= work.p[a, i] * inner
    return total


@inner_kernel
def _backward(steps: Record, works: Record, later: Record, estimates: Floats, last: bool) -> None:
    """`later` holds λ and Λ: what the later beacons say of the state."""
    for i in range(STATES):
        later.x[i] = 0.0
        for j in range(STATES):
            later.p[i, j] = 0.0
    for k in range(len(steps) - 1, -1, -1):
        step, work = steps[k], works[k]
        for i in range(STATES):
            work.smoothed[i] = work.x[i]
            for j in range(STATES):
                work.smoothed[i] += work.p[i, j] * later.x[j]
        if last:
            for column, (a, b) in enumerate(((X, X), (Y, Y), (Z, Z), (X, Y))):
                estimates[k, 3 + column] = _covariance(work, later, a, b)
            for axis in range(3):
                estimates[k, axis] = work.smoothed[X + axis]
            estimates[k, 3] += _BIAS_LEFT * step.extra_m2[0]
            estimates[k, 4] += _BIAS_LEFT * step.extra_m2[1]
            estimates[k, 6] += _BIAS_LEFT * step.extra_m2[2]
        if work.variance_m2 < math.inf:
            _undo_update(work, later)
        if k:
            _undo_prediction(later, step.time_s - steps[k - 1].time_s)
        work.error_m = _error_m(step, work) if step.noise_m2 < math.inf else math.nan


@inner_kernel
def _find_trends(steps: Record, works: Record, trends_m: Floats) -> None:
    """Average each station's errors forwards, and then that backwards."""
    for backwards in range(2):
        for slot in range(SLOTS):
            trends_m[slot] = 0.0
        for i in range(len(steps)):
            k = len(steps) - 1 - i if backwards else i
            step, work = steps[k], works[k]
            if step.noise_m2 < math.inf:
                error_m = work.trend_m if backwards else clipped_m(work.error_m, step.noise_m2)
                trends_m[step.slot] += (error_m - trends_m[step.slot]) / _TREND_BEACONS
                work.trend_m = trends_m[step.slot]


@lean_kernel
def _smooth(
    steps: Record, works: Record, trends_m: Floats, estimates: Floats, height_m2: float
) -> None:
    """Overwrite the estimates of each unbroken stretch of tracking. `works` has one spare item."""
    first = 0
    for end in range(1, len(steps) + 1):
        if end < len(steps) and steps[end].lock == steps[first].lock:
            continue
        ahead = first
        for k in range(first, end):
            while ahead < end - 1 and steps[ahead].time_s < steps[k].time_s + _MODE_LAG_S:
                ahead += 1
            works[k].speed_m2, works[k].error_m = steps[ahead].speed_m2, math.nan
            for i in range(STATES):
                works[k].smoothed[i] = steps[k].x[i]
        stretch, work = steps[first:end], works[first:end]
        for remaining in range(_PASSES if steps[first].lock != NONE else 0, 0, -1):
            _forward(stretch, work, height_m2)
            _backward(stretch, work, works[len(steps)], estimates[first:end], remaining == 1)
            _find_trends(stretch, work, trends_m)
        first = end
