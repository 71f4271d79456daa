"""The errors of the client's receptions, learned from the innovations.

Noise is new in each beacon; each station has its own, and its tails may be heavy on either side.
Bias lasts as long as the client stays behind the same obstacle, and so does not average out.
Where there is bias there are detours, and a detour can only lengthen a path: so paths seem longer
in proportion to their length, and a station that keeps coming late is not to be trusted.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.survey.model import PlaceError
from ftm_engine.trackers.broadcast.models import distrust
from ftm_engine.trackers.broadcast.state import Record

FIRST_NOISE_M2 = 1.3**2
FIRST_BIAS_M2 = 0.4**2
FIRST_OUTLIERS = 0.02

# Memories, in beacons.
_STATION_MEMORY = 25.0
_OVERALL_MEMORY = 1000.0
_FIRST_GUESS_WORTH = 150.0
_BORROWED = 15.0
"""How much a station's noise leans on that of all stations."""
_TREND_MEMORY = 8.0

_LEAST_NOISE_M2 = 0.1**2
_CLIP_SIGMAS = 2.0
_CLIPPED_VARIANCE = 0.92
"""What is left of a unit Gaussian's variance after that clipping."""
_OUTLIER_SIGMAS = 2.5
_GAUSSIAN_OUTLIERS = 0.008
_LEAST_TAIL = 0.01
_TAIL_PER_OUTLIER = 15.0

_BIAS_WEIGHT = 12.0
"""A bias misleads like noise of this many times its variance."""
_CLEAR_SHARE = 0.02
_OBSTRUCTED_SHARE = 0.15
"""The bias's variance as a share of the noise's, with no detours and with many."""
_STRETCH = 0.052
_LATE_WEIGHT = 6.0
_USUAL_DISTANCE_M = 10.0
_NEAR_BIAS = 0.5
"""The share of the usual bias's variance that the shortest path has."""


@inner_kernel
def _noise_m2(client: Record, member: Record) -> float:
    own = member.samples / (member.samples + _BORROWED)
    noise_m2: float = own * member.noise_m2 + (1 - own) * client.noise_m2
    return noise_m2


@inner_kernel
def expect_errors(client: Record, member: Record, step: Record) -> None:
    """Note in `step` how this member's beacons err."""
    step.noise_m2, step.bias_m2 = _noise_m2(client, member), max(client.bias_m2, 0.0)
    detours = (step.bias_m2 / client.noise_m2 - _CLEAR_SHARE) / _OBSTRUCTED_SHARE
    step.detours = min(max(detours, 0.0), 1.0)
    for side in range(2):
        excess = max(client.outliers[side] - _GAUSSIAN_OUTLIERS, 0.0)
        step.tails[side] = _LEAST_TAIL + _TAIL_PER_OUTLIER * excess


@inner_kernel
def remove_bias(step: Record, member: Record, length_m: float, surveyed: PlaceError) -> None:
    """Take a path's expected bias off its pseudorange: from a survey, or else by its length."""
    plain = 1 - surveyed.weight
    step.removed_m = surveyed.weight * surveyed.bias_m + plain * step.detours * _STRETCH * length_m
    step.pseudorange_m -= step.removed_m
    step.bias_m2 *= _NEAR_BIAS + (1 - _NEAR_BIAS) * length_m / _USUAL_DISTANCE_M
    step.noise_m2 += surveyed.weight / 2 * (surveyed.noise_m**2 - step.noise_m2)
    step.delay_m = plain * member.delay_m


@inner_kernel
def effective_m2(step: Record, error_m: float, state_m2: float, trend_m: float) -> float:
    """The variance of white Gaussian noise that would mislead a filter as much as this beacon."""
    late_m2 = _LATE_WEIGHT * step.detours * max(trend_m, 0.0) ** 2
    factor = distrust(error_m, state_m2 + step.noise_m2, step.tails[1 if error_m > 0.0 else 0])
    variance_m2: float = (step.noise_m2 + _BIAS_WEIGHT * step.bias_m2 + late_m2) * factor
    return variance_m2 + float(step.clock_m2)


@inner_kernel
def clipped_m(error_m: float, variance_m2: float) -> float:
    limit_m = _CLIP_SIGMAS * math.sqrt(variance_m2)
    return min(max(error_m, -limit_m), limit_m)


@inner_kernel
def learn_noise(client: Record, member: Record, innovation_m: float, state_m2: float) -> None:
    """Take in an innovation, of whose variance `state_m2` is the filter's own uncertainty."""
    noise_m2 = _noise_m2(client, member)
    if state_m2 > 10 * noise_m2:
        return
    error_m = clipped_m(innovation_m, noise_m2 + state_m2)
    own_share = noise_m2 / (noise_m2 + state_m2)
    sample_m2 = _LEAST_NOISE_M2 + own_share * error_m**2 / _CLIPPED_VARIANCE
    member.samples = min(member.samples + 1, _STATION_MEMORY)
    member.noise_m2 += (sample_m2 - member.noise_m2) / member.samples
    client.samples = min(client.samples + 1, _OVERALL_MEMORY)
    client.noise_m2 += (sample_m2 - client.noise_m2) / (client.samples + _BORROWED)

    gain = 1 / (client.samples + _FIRST_GUESS_WORTH)
    # Noise is unrelated to earlier innovations, so this product's mean is the bias's variance.
    client.bias_m2 += gain * (own_share * error_m * member.trend_m - client.bias_m2)
    member.trend_m += (error_m - member.trend_m) / _TREND_MEMORY
    sigmas = innovation_m / math.sqrt(noise_m2 + state_m2)
    for side in range(2):
        outlier = (sigmas if side else -sigmas) > _OUTLIER_SIGMAS
        client.outliers[side] += gain * (outlier - client.outliers[side])
