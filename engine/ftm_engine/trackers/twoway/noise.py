"""What the ranges teach about their own noise, and about how cluttered the building is."""

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.twoway.state import Bank, Hypothesis, Station

_LEARN_ROWS = 300.0
_NOISE_RATE = 3.0
_CLUTTER_RATE = 0.73
_STATION_NOISE_RATE = 0.0067
_STATION_CLUTTER_RATE = 0.006
_STATION_FADE = 0.01


@inner_kernel
def learn_noise(bank: Bank, h: Hypothesis, station: Station) -> None:
    """Stochastic gradient steps on the sizes of noise and clutter, overall and by station."""
    rate = 1.0 / min(bank.rows + 20.0, _LEARN_ROWS)
    bank.log_noise = _within(bank.log_noise + _NOISE_RATE * rate * h.noise_slope, -2.5, 2.5)
    bank.log_clutter = _within(bank.log_clutter + _CLUTTER_RATE * rate * h.clutter_slope, -3.0, 0.7)
    station.log_noise += _STATION_NOISE_RATE * h.noise_slope - _STATION_FADE * station.log_noise
    station.log_clutter += (
        _STATION_CLUTTER_RATE * h.clutter_slope - _STATION_FADE * station.log_clutter
    )


@inner_kernel
def _within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
