"""The errors of the client's receptions, learned from the innovations.

Two parts are told apart. Noise is new in each beacon, and each station has its own. Bias lasts
for seconds, as long as the client stays behind the same obstacle, and so does not average out.
"""

import math

from ftm_engine._jit import kernel
from ftm_engine.trackers.broadcast.state import Record

FIRST_NOISE_M2 = 1.3**2
FIRST_BIAS_M2 = 0.4**2
_LEAST_NOISE_M2 = 0.1**2
_STATION_MEMORY = 40.0
"""In beacons, as are the next three."""
_OVERALL_MEMORY = 1000.0
_BORROWED = 15.0
"""How much a station's noise leans on that of all stations."""
_TREND_MEMORY = 4.0
_CLIP_SIGMAS = 2.0
_CLIPPED_VARIANCE = 0.92
"""What is left of a unit Gaussian's variance after that clipping."""
_BIAS_WEIGHT = 3.0
"""A bias misleads like noise of this many times its variance."""


@kernel
def noise_of(client: Record, member: Record) -> float:
    own = member.samples / (member.samples + _BORROWED)
    noise_m2: float = own * member.noise_m2 + (1 - own) * client.noise_m2
    return noise_m2


@kernel
def effective_m2(noise_m2: float, bias_m2: float) -> float:
    """The variance of white noise that would mislead a filter as much."""
    return noise_m2 + _BIAS_WEIGHT * bias_m2


@kernel
def learn_noise(client: Record, member: Record, innovation_m: float, state_m2: float) -> None:
    """Take in an innovation, of whose variance `state_m2` is the filter's own uncertainty."""
    noise_m2 = noise_of(client, member)
    if state_m2 > 10 * noise_m2:
        return
    limit_m = _CLIP_SIGMAS * math.sqrt(noise_m2 + state_m2)
    error_m = min(max(innovation_m, -limit_m), limit_m)
    own_share = noise_m2 / (noise_m2 + state_m2)
    sample_m2 = _LEAST_NOISE_M2 + own_share * error_m**2 / _CLIPPED_VARIANCE
    member.samples = min(member.samples + 1, _STATION_MEMORY)
    member.noise_m2 += (sample_m2 - member.noise_m2) / member.samples
    client.samples = min(client.samples + 1, _OVERALL_MEMORY)
    client.noise_m2 += (sample_m2 - client.noise_m2) / (client.samples + _BORROWED)
    # Noise is unrelated to earlier innovations, so this product's mean is the bias's variance.
    lasting_m2 = own_share * error_m * member.trend_m
    client.bias_m2 += (lasting_m2 - client.bias_m2) / (client.samples + 10 * _BORROWED)
    member.trend_m += (error_m - member.trend_m) / _TREND_MEMORY
