"""Steps and their lengths, from the size of the acceleration, whichever way the phone is held."""

import math

STRIDE_GAIN = 0.39
"""K of Weinberg's rule, length = K · (peak − trough)^¼, in m and m/s².

It differs from walker to walker. A survey measures it, and fusion refines it on the way.
"""

_SMOOTHING_S = 0.04
_GRAVITY_S = 2.0
_LEAST_PEAK_M_S2 = 0.5
_LEAST_SWING_M_S2 = 1.2
_SHORTEST_S, _LONGEST_S = 0.3, 1.0


class StepDetector:
    """A step is a peak over gravity that follows a trough. It is reported as the peak ends."""

    def __init__(self) -> None:
        self._gravity = 9.81
        self._once = self._twice = 0.0
        self._peak = self._trough = 0.0
        self._since_step_s = _LONGEST_S

    def update(self, size_m_s2: float, dt_s: float) -> float:
        """Take one sample. Gives (peak − trough)^¼ if a step ends here, else 0."""
        self._gravity += (size_m_s2 - self._gravity) * dt_s / (_GRAVITY_S + dt_s)
        share = 1 - math.exp(-dt_s / _SMOOTHING_S)
        self._once += share * (size_m_s2 - self._gravity - self._once)
        self._twice += share * (self._once - self._twice)
        self._since_step_s += dt_s
        self._peak = max(self._peak, self._twice)
        if self._twice >= 0:
            return 0.0
        swing = self._peak - self._trough
        stepped = self._peak > _LEAST_PEAK_M_S2 and swing > _LEAST_SWING_M_S2
        self._peak = 0.0
        if stepped and self._since_step_s >= _SHORTEST_S:
            self._trough = self._since_step_s = 0.0
            return float(swing**0.25)
        if self._since_step_s > _LONGEST_S:
            self._trough *= 1 - dt_s / (_LONGEST_S + dt_s)
        self._trough = min(self._trough, self._twice)
        return 0.0
