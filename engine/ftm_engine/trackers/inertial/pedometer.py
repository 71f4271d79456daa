"""A phone walk as a stream of moments: the steps taken, and the rows at which a fix is due."""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Notice
from ftm_engine.signals import PhoneWalk, Sensor
from ftm_engine.survey.model import Survey
from ftm_engine.trackers.inertial.heading import Heading
from ftm_engine.trackers.inertial.posture import is_held_in_front
from ftm_engine.trackers.inertial.steps import STRIDE_GAIN, StepDetector
from ftm_engine.trackers.learned.stored import Arrays, stored
from ftm_engine.truth import Recording
from ftm_engine.units import PS_PER_S

_LONGEST_GAP_S = 0.5
_LEAST_RATE_HZ = 8.0
_LEAST_CALIBRATION_M = 20.0


class Moment(NamedTuple):
    at: int
    """The row's index in its batch."""
    step_m: complex
    """x + iy of a step that ends here, or 0."""
    due: bool
    """Whether the row gets a fix."""
    held: bool
    """Whether the phone is in front of the walker. If not, the step's direction is a guess."""


class Pedometer:
    """`gain` scales and turns each step from the phone's reckoning into the venue's frame."""

    def __init__(self, gain: complex = STRIDE_GAIN) -> None:
        self._gain = gain
        self._detector, self._heading = StepDetector(), Heading()
        self._last_ps: dict[int, int] = {}
        self._facing = 0j
        self._samples, self._sampled_s = 0, 0.0
        self._notices: list[Notice] = []
        self._warned = False

    def update(self, batch: PhoneWalk) -> Iterator[Moment]:
        heading, last_ps = self._heading, self._last_ps
        due = batch.ticks(last_ps.get(Sensor.ACCELEROMETER)) | batch.ends_scan
        (rows,) = np.nonzero((batch.sensor != Sensor.WIFI) | due)
        columns = (
            column[rows].tolist() for column in (batch.sensor, batch.time_ps, batch.values, due)
        )
        takes = (
            heading.accelerometer,
            heading.gyroscope,
            heading.magnetic_field,
            heading.rotation_vector,
        )
        for index, sensor, time_ps, sample, is_due in zip(rows.tolist(), *columns, strict=True):
            step_m = 0j
            if sensor != Sensor.WIFI:
                dt_s = min(
                    max(time_ps - last_ps.get(sensor, time_ps), 0) / PS_PER_S, _LONGEST_GAP_S
                )
                last_ps[sensor] = time_ps
                takes[sensor](sample, dt_s)
                if sensor == Sensor.ACCELEROMETER:
                    step_m = self._step(math.hypot(*sample), dt_s)
            if step_m or is_due:
                held = is_held_in_front(heading.up)
                if step_m and not held and not self._warned:
                    self._warned = True
                    message = "the phone is not held in front, so the walker's heading is a guess."
                    self._notices.append(Notice(int(batch.row[index]), "posture", message))
                yield Moment(index, step_m, is_due, held)

    def notices(self) -> tuple[Notice, ...]:
        """Those since the last call."""
        notices, self._notices = tuple(self._notices), []
        return notices

    def refuse_if_blind(self) -> None:
        """Call at the end of a walk, whose fixes mean nothing if its sensors could show no step."""
        if not self._samples or self._heading.angle is None:
            raise UnsuitableError(
                "steps need TYPE_ACCELEROMETER, and TYPE_ROTATION_VECTOR or TYPE_MAGNETIC_FIELD. "
                "Record them, or use --method fingerprint."
            )
        if self._samples < _LEAST_RATE_HZ * self._sampled_s:
            raise UnsuitableError(
                f"steps need {_LEAST_RATE_HZ:.0f} accelerometer samples a second. "
                "Record faster, or use --method fingerprint."
            )

    def _step(self, size_m_s2: float, dt_s: float) -> complex:
        self._samples, self._sampled_s = self._samples + 1, self._sampled_s + dt_s
        if self._heading.angle is not None:
            faded = self._facing * max(1 - dt_s / _LONGEST_GAP_S, 0)
            self._facing = faded + cmath.rect(1, self._heading.angle)
        if not (length := self._detector.update(size_m_s2, dt_s)) or not self._facing:
            return 0j
        direction, self._facing = self._facing / abs(self._facing), 0j
        return self._gain * length * direction


def surveyed_gain(survey: Survey | None) -> complex:
    """The stride and north as a survey measured them; else a usual stride, with y to north."""
    if survey is None or "gait" not in survey.models:
        return STRIDE_GAIN
    return cmath.rect(*stored(survey, "gait", gain="2")["gain"])


def learn_gait(walks: Sequence[Recording[PhoneWalk]]) -> Arrays:
    """The stride gain, and the angle from the compass's east to the venue's x axis."""
    return gait_of([legs(walk) for walk in walks])


def legs(walk: Recording[PhoneWalk]) -> tuple[float, float, complex]:
    """Where there is truth: the true distance, the steps' at a gain of 1, and the turn between."""
    steps = [moment for moment in Pedometer(1.0).update(walk.measurements) if moment.step_m]
    true_m = walk.truth.position_m[:, :2] @ [1, 1j]
    stepped = np.array([s.step_m for s in steps], dtype=complex)
    at_steps_m = true_m[[s.at for s in steps]]
    path_m = true_m[walk.truth.known & (walk.measurements.sensor == Sensor.ACCELEROMETER)]
    return (
        float(np.abs(np.diff(path_m)).sum()),
        float(np.abs(stepped[np.isfinite(at_steps_m)]).sum()),
        complex(np.nansum(np.diff(at_steps_m) * stepped[1:].conj())),
    )


def gait_of(walks: Sequence[tuple[float, float, complex]]) -> Arrays:
    """From each walk's `legs`."""
    true_m, stepped, turn = np.array([w for w in walks if w[1]], complex).reshape(-1, 3).sum(axis=0)
    if true_m.real < _LEAST_CALIBRATION_M:
        raise UnsuitableError(f"the stride needs {_LEAST_CALIBRATION_M:.0f} m of steps with truth.")
    return {"gain": np.array([true_m.real / stepped.real, cmath.phase(turn)])}
