import numpy as np
import pytest

from ftmd.dataset.align import estimate_offset, other_frame
from ftmd.dataset.track import Track

WANDER = [(0, 0), (15, 0), (15, 9), (4, 12), (8, 3), (20, 6)]
LOOP = [(0, 0), (8, 0), (8, 8), (0, 8)] * 4


def walk(corners):
    """At 1 m/s."""
    time_s = np.cumsum([0, *np.hypot(*np.diff(corners, axis=0).T)])
    legs = Track.of([(t, *at, 1) for t, at in zip(time_s, corners, strict=True)])
    return Track(dense_s := np.arange(0, time_s[-1], 0.1), legs.at(dense_s))


def as_fixes(track, seed=0):
    """About 0.7 m off on each axis, in a way that lasts for seconds."""
    knots_s = np.arange(0, track.time_s[-1] + 4, 4)
    noise = np.random.default_rng(seed).normal(0, 0.8, (3, len(knots_s)))
    errors_m = np.column_stack([np.interp(track.time_s, knots_s, axis) for axis in noise])
    return Track(track.time_s, track.position_m + errors_m)


@pytest.mark.parametrize("offset_s", [0, -3.7, 1.7e9])
def test_an_offset_of_any_size_is_found_within_its_stated_doubt(offset_s):
    true = walk(WANDER)
    found = [estimate_offset(true.shifted(-offset_s), as_fixes(true, n)).offset for n in range(20)]
    scores = [(offset.seconds - offset_s) / offset.sigma_s for offset in found]
    assert {offset.basis for offset in found} == {"estimated"}
    assert max(offset.sigma_s for offset in found) < 0.4
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_robots_own_frame_spoils_no_offset_and_is_told():
    true = walk(WANDER)
    own = true.placed(-10, 5, 0).placed(0, 0, -70)
    fixes = as_fixes(true)
    assert estimate_offset(own.shifted(-50), fixes).offset.seconds == pytest.approx(50, abs=1)
    frame = other_frame(own.position_m, fixes.position_m)
    assert (frame.x_m, frame.y_m, frame.turn_deg) == pytest.approx((10, -5, 70), abs=3)
    assert other_frame(true.position_m[:, [1, 0, 2]], fixes.position_m).mirrored
    assert other_frame(true.position_m, fixes.position_m) is None


def test_a_route_that_repeats_gives_no_guess():
    true = walk(LOOP)
    timing = estimate_offset(true.shifted(-1000), as_fixes(true))
    assert timing.offset is None
    assert "the route repeats" in timing.doubt


def test_standing_still_leaves_the_clocks_as_they_are():
    still = Track(np.arange(0, 60, 0.1), np.ones((600, 3)))
    timing = estimate_offset(still, as_fixes(still))
    assert (timing.offset.seconds, timing.offset.basis) == (0, "assumed")
    assert timing.doubt == "the client moved too little"
