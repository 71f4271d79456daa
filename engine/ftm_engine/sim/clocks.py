"""Free-running clocks with three states: offset, drift and the drift's rate.

After Banin, Bar-Shalom, Dvorecki and Amizur, "Scalable Wi-Fi client self-positioning using
cooperative FTM-sensors", equations 50 to 55, except that the rate decays. Real cards' drifts
curve steeply while they warm up, and then only wander.
"""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from ftm_engine.arrays import Floats, Ints
from ftm_engine.sim._random import Tape, generator
from ftm_engine.units import COUNTER_WRAP_PS, PS_PER_S
from ftm_engine.venue import Settings

_BLOCK_S = 128
_PS_PER_PPM_S = 1e6
_WRAP_S = COUNTER_WRAP_PS / PS_PER_S


class ClockModel(Settings):
    limit_ppm: float = Field(default=25.0, gt=0, le=1000)
    """Drifts start anywhere within ± this, and never leave it."""
    warm_up_ppb_s: float = Field(default=5.0, ge=0, le=1000)
    """The standard deviation of the drift's rate at the start."""
    wander_ppb_s: float = Field(default=0.25, ge=0, le=1000)
    """The same, once the card is warm."""
    settling_s: float = Field(default=35.0, ge=1)
    """The time in which the drift's rate decays by a factor of e."""
    wrap_within_s: float = Field(default=_WRAP_S, gt=0, le=_WRAP_S)
    """Every counter wraps for the first time within this long. It also bounds their offsets."""


class Clocks:
    """The clocks of all nodes, as functions of true time. Nodes are numbered from 0."""

    def __init__(self, model: ClockModel, count: int, seed: int) -> None:
        to_wrap_s = generator(seed, "counters").uniform(0.1, 0.99, count) * model.wrap_within_s
        self.start_ps: Ints = COUNTER_WRAP_PS - np.ceil(to_wrap_s * PS_PER_S).astype(np.int64)
        """What each counter reads at time 0."""
        self._tape = Tape(lambda: _states_each_second(model, count, seed))

    def reading_ps(self, node: Ints, time_ps: Ints) -> Ints:
        """What these clocks read, unwrapped. A card gives this modulo `COUNTER_WRAP_PS`."""
        offset, drift, rate, since_s = self._states_before(node, time_ps)
        gained_ps = (offset + since_s * (drift + since_s * rate / 2)) * _PS_PER_PPM_S
        return np.rint(gained_ps).astype(np.int64) + time_ps + self.start_ps.take(node)

    def drift_ppm(self, node: Ints, time_ps: Ints) -> Floats:
        """How much faster than true time these clocks run."""
        _, drift, rate, since_s = self._states_before(node, time_ps)
        return drift + since_s * rate

    def _states_before(self, node: Ints, time_ps: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        second = time_ps // PS_PER_S
        states, index = self._tape.around(second)
        offset, drift, rate = states.reshape(-1, 3).take(index * states.shape[1] + node, axis=0).T
        return offset, drift, rate, (time_ps - second * PS_PER_S) / PS_PER_S


def _states_each_second(model: ClockModel, count: int, seed: int) -> Iterator[Floats]:
    """Blocks of shape (seconds, clocks, 3): offset in µs, drift in ppm and its rate in ppm/s."""
    rng = generator(seed, "clocks")
    decay = np.exp(-np.arange(1, _BLOCK_S + 1) / model.settling_s)[:, None]
    kick_ppb_s = model.wander_ppb_s * np.sqrt(1 - decay[0] ** 2)
    rate_ppb_s = rng.normal(0, model.warm_up_ppb_s, count)
    # The drift is limit · sin(angle), so it turns back smoothly where clipping would stick.
    angle = np.arcsin(rng.uniform(-1, 1, count))
    offset = np.zeros(count)
    while True:
        kicks = kick_ppb_s * rng.standard_normal((_BLOCK_S, count))
        rates_ppb_s = decay * (rate_ppb_s + np.cumsum(kicks / decay, axis=0))
        angles = _running_sum(angle, rates_ppb_s / 1000 / model.limit_ppm)
        drifts = model.limit_ppm * np.sin(angles)
        offsets = _running_sum(offset, (drifts[:-1] + drifts[1:]) / 2)
        yield np.stack([offsets[:-1], drifts[:-1], np.diff(drifts, axis=0)], axis=-1)
        offset, angle, rate_ppb_s = offsets[-1], angles[-1], rates_ppb_s[-1]


def _running_sum(first: Floats, steps: Floats) -> Floats:
    return np.cumsum(np.vstack([first, steps]), axis=0)
