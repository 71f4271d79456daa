"""Where the walker faces: the gyroscope for turns, and the compass against its drift.

Angles are radians anticlockwise from magnetic east. Forward is square to the phone's x axis and
to the vertical, which holds for a phone in front of the walker, from flat to upright.
"""

import math
from typing import TypeAlias

Vector: TypeAlias = tuple[float, float, float]

_COMPASS_S = 20.0
"""Steel bends the field for some metres at a time, so the compass is averaged this long."""
_GRAVITY_S = 0.7
_STALE_S = 1.0


class Heading:
    """A complementary filter. Each method takes a sample and the time since its sensor's last."""

    def __init__(self) -> None:
        self.angle: float | None = None
        self.up: Vector = (0.0, 0.0, 1.0)
        """In the phone's axes."""
        self._gravity: Vector | None = None
        self._compass_s = 0.0
        self._since_gyroscope_s = self._since_rotation_s = math.inf

    def accelerometer(self, sample: Vector, dt_s: float) -> None:
        self._since_gyroscope_s += dt_s
        self._since_rotation_s += dt_s
        share = dt_s / (_GRAVITY_S + dt_s)
        (x, y, z), (u, v, w) = self._gravity or sample, sample
        self._gravity = x, y, z = x + share * (u - x), y + share * (v - y), z + share * (w - z)
        if self._since_rotation_s > _STALE_S and (size := math.hypot(x, y, z)):
            self.up = x / size, y / size, z / size

    def gyroscope(self, sample: Vector, dt_s: float) -> None:
        self._since_gyroscope_s = 0.0
        if self.angle is not None:
            (x, y, z), (u, v, w) = self.up, sample
            self.angle += (x * u + y * v + z * w) * dt_s

    def rotation_vector(self, sample: Vector, dt_s: float) -> None:
        self._since_rotation_s = 0.0
        x, y, z = sample
        w = math.sqrt(max(1 - x * x - y * y - z * z, 0.0))
        self.up = 2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)
        self._compass(1 - 2 * (y * y + z * z), 2 * (x * y + z * w), dt_s)

    def magnetic_field(self, sample: Vector, dt_s: float) -> None:
        """Only counts while there is no rotation vector, which already holds it."""
        if self._since_rotation_s > _STALE_S and self._gravity:
            (x, y, z), (u, v, w) = self.up, sample
            self._compass(v * z - w * y, u - x * (x * u + y * v + z * w), dt_s)

    def _compass(self, east: float, north: float, dt_s: float) -> None:
        """Take the direction of the phone's x axis."""
        angle = math.atan2(north, east) + math.pi / 2
        self._compass_s = min(self._compass_s + dt_s, _COMPASS_S)
        if self.angle is None or self._since_gyroscope_s > _STALE_S or not self._compass_s:
            self.angle = angle
        else:
            self.angle += math.remainder(angle - self.angle, math.tau) * dt_s / self._compass_s
