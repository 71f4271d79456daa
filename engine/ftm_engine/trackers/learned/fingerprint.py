"""`fingerprint`, and its Kalman-filtered form (Liaison paper, section II.A)."""

from typing import Protocol

import numpy as np

from ftm_engine.arrays import Bools, Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.measurements import Ranges
from ftm_engine.signals import Fingerprints, PhoneWalk
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.learned.looks import Looks
from ftm_engine.trackers.learned.radio_map import RadioMap
from ftm_engine.trackers.learned.scan_map import scan_map_of
from ftm_engine.trackers.learned.stored import need_survey, refuse_moved_stations
from ftm_engine.trackers.planar import floor_height_m, plane_fixes
from ftm_engine.units import PS_PER_S

NOTHING_SURVEYED = (
    "no access point that was heard is in the survey. Use a survey of the same venue."
)
_ACCELERATION_M2_S3 = 0.1
"""The paper's figure for a pedestrian."""
_FIRST_SPEED_M_S = 1.0
_JUMP = 25.0
"""A squared Mahalanobis distance past which the client was carried elsewhere."""
_LONGEST_GAP_S = 60.0
# Blocks of the filter's matrices, for the state x, y and their rates.
_STAYS, _MOVES = np.eye(4), np.eye(4, k=2)
_PLACE, _SPEED = np.diag([1.0, 1, 0, 0]), np.diag([0.0, 0, 1, 1])


class Locates(Protocol):
    def locate(self, seen: Fingerprints) -> tuple[Bools, Floats, Floats]:
        """Which rows can be located; their positions, and the variances xx, yy and xy."""


class EachLook:
    """Gives a fix for each look at the access points, from that look alone."""

    def __init__(self, options: Options, model: Locates) -> None:
        self._survey, self._model, self._looks = options.survey, model, Looks()
        self._height_m = floor_height_m(options)
        self._looked = self._located = False

    def update(self, batch: Fingerprints | PhoneWalk | Ranges) -> Fixes:
        if self._survey and isinstance(batch, Ranges):
            refuse_moved_stations(self._survey, batch)
        parts = [Fixes.empty(batch.client_origin_s)]
        for seen in self._looks.update(batch):
            usable, position, variances = self._model.locate(seen)
            self._looked, self._located = True, self._located or bool(usable.any())
            parts.append(self._fixes(seen[usable], position, variances))
        return Fixes.concatenate(parts)

    def finish(self) -> Fixes:
        if self._looked and not self._located:
            raise UnsuitableError(NOTHING_SURVEYED)
        if self._survey and self._survey.kind == "phone" and not self._looked:
            raise UnsuitableError("the walk has no Wi-Fi scan. Use --method dead-reckoning.")
        return Fixes.empty()

    def _fixes(self, seen: Fingerprints, position: Floats, variances: Floats) -> Fixes:
        return plane_fixes(seen, position, variances, self._height_m)


class Fingerprint(EachLook):
    """Nearest neighbours in signal space, on input of the survey's kind."""

    def __init__(self, options: Options) -> None:
        survey = need_survey(options.survey)
        only = {"phone": "rss", "two-way": "rtt"}.get(survey.kind)
        if only and options.signal not in (None, only):
            raise UnsuitableError(f"{survey.kind} measurements hold only the signal {only}.")
        is_phone = survey.kind == "phone"
        model = scan_map_of(survey) if is_phone else RadioMap.of(survey, options.signal)
        super().__init__(options, model)


class FingerprintKalman(Fingerprint):
    """The same fixes through a constant-velocity Kalman filter, which restarts after a jump.

    Neighbouring looks share most of their error, so each fix keeps its own look's ellipse.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._time_ps: int | None = None
        self._x, self._p = np.zeros(4), np.zeros((4, 4))

    def _fixes(self, seen: Fingerprints, position: Floats, variances: Floats) -> Fixes:
        noises = variances[:, [0, 2, 2, 1]].reshape(-1, 2, 2)
        filtered = [
            self._step(*look) for look in zip(seen.time_ps.tolist(), position, noises, strict=True)
        ]
        return super()._fixes(seen, np.reshape(filtered, (-1, 2)), variances)

    def _step(self, time_ps: int, z: Floats, r: Floats) -> Floats:
        dt = np.inf if self._time_ps is None else abs(time_ps - self._time_ps) / PS_PER_S
        self._time_ps = time_ps
        if dt < _LONGEST_GAP_S:
            f = _STAYS + dt * _MOVES
            q = dt**3 / 3 * _PLACE + dt**2 / 2 * (_MOVES + _MOVES.T) + dt * _SPEED
            x, p = f @ self._x, f @ self._p @ f.T + _ACCELERATION_M2_S3 * q
            innovation, inverse = z - x[:2], np.linalg.inv(p[:2, :2] + r)
            if innovation @ inverse @ innovation < _JUMP:
                gain = p[:, :2] @ inverse
                self._x, p = x + gain @ innovation, p - gain @ p[:2]
                self._p = (p + p.T) / 2
                return self._x[:2]
        self._x, self._p = np.append(z, [0.0, 0.0]), _FIRST_SPEED_M_S**2 * _SPEED
        self._p[:2, :2] = r
        return z
