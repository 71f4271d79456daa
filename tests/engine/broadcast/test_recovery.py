"""Each fault is injected into the real recording and into a simulated one."""

from dataclasses import replace

import numpy as np
import pytest

from ftm_engine.fixes import State
from ftm_engine.formats.database import read_database
from ftm_engine.sim import grid_venue, ideal_channel
from ftm_engine.units import CLIENT, M_PER_PS
from tests.engine.broadcast import faults
from tests.engine.broadcast.faults import errors_m, run, seconds, simulated

AT_S = 62.0
BACK_S = 5.0
PROVEN_S = 7.0
"""A misplaced station can take longer than `BACK_S` to prove."""


@pytest.fixture(scope="module", params=["real", "simulated"])
def clean(request):
    if request.param == "real":
        return read_database(request.getfixturevalue("public_data") / "ctoa" / "RD.csv")
    return simulated(duration=120, walk={"route": [(2, 2), (6, 8), (3, 6)]})


def assert_recovers(clean, rows, notice, truth=None, at_s=AT_S, **options):
    """Exactly this notice comes in time, and the track is then about as good as with no fault."""
    fixes, time_s = run(rows, **options), seconds(clean.measurements)
    assert [(n.kind, n.station) for n in fixes.notices] == [notice]
    assert time_s[fixes.notices[0].row] < at_s + BACK_S

    def soon_after(fixes):
        return fixes[(time_s[fixes.row] > at_s + BACK_S) & (time_s[fixes.row] < at_s + 2 * BACK_S)]

    usual_m = errors_m(soon_after(run(clean.measurements, **options)), clean)
    assert errors_m(soon_after(fixes), truth or clean).mean() < usual_m.mean() + 0.7
    assert np.mean(soon_after(fixes).state == State.TRACKING) > 0.9
    assert np.array_equal(fixes.row, rows.row[rows.by_client & (rows.row >= fixes.row[0])])
    return fixes


def test_no_fault_gives_no_notice(clean):
    assert run(clean.measurements).notices == ()


def test_counter_wraps_change_no_position(clean):
    rows, nodes = clean.measurements, [*clean.measurements.stations, CLIENT]
    for i, node in enumerate(nodes):
        rows = faults.wrapped(rows, node, 10 + 9 * i)
    fixes, usual = run(rows), run(clean.measurements)
    assert [(n.kind, n.station) for n in fixes.notices] == [
        ("counter-wrap", None if node == CLIENT else node) for node in nodes
    ]
    assert np.array_equal(fixes.position_m, usual.position_m)
    assert np.array_equal(np.diff(fixes.time_ps), np.diff(usual.time_ps))


@pytest.mark.parametrize("step_s", [100e-9, -2e-6, 0.9e-3, -0.02, 1.5, -40, 5000])
@pytest.mark.parametrize("node", [2, 5, CLIENT])
def test_a_clock_steps(clean, node, step_s):
    rows = faults.stepped(clean.measurements, node, AT_S, step_s)
    fixes = assert_recovers(clean, rows, ("clock-step", None if node == CLIENT else node))
    assert errors_m(fixes, clean)[30:].max() < 6


@pytest.mark.parametrize("node", [1, 4, CLIENT])
def test_a_node_restarts(clean, node):
    rows = faults.restarted(clean.measurements, node, AT_S)
    assert_recovers(clean, rows, ("clock-step", None if node == CLIENT else node))


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("of_all", [False, True])
def test_silence(clean, of_all, smooth):
    rows, time_s = clean.measurements, seconds(clean.measurements)
    silent = (time_s > AT_S - 20) & (time_s < AT_S) & (of_all | rows.by_client)
    fixes = assert_recovers(clean, rows[~silent], ("silence", None), smooth=smooth)
    first = np.argmax(time_s[fixes.row] >= AT_S)
    assert fixes.state[first] == State.COASTING
    assert fixes.sigma_m[first, 0] > 2 * fixes.sigma_m[first - 1, 0]


@pytest.mark.parametrize("smooth", [False, True])
def test_the_client_is_carried_elsewhere(clean, smooth):
    spread_m = np.ptp(list(clean.measurements.stations.values()), axis=0)
    moved = faults.carried(clean, AT_S, (12, 0) if spread_m[0] > spread_m[1] else (0, 10))
    assert_recovers(clean, moved.measurements, ("relocated", None), moved, smooth=smooth)


@pytest.mark.parametrize("station", range(1, 7))
def test_a_station_is_not_where_it_is_said_to_be(clean, station):
    rows = faults.misplaced(clean.measurements, station, (6, 8))
    fixes = run(rows)
    assert [(n.kind, n.station) for n in fixes.notices] == [("misplaced-station", station)]
    assert seconds(rows)[fixes.notices[0].row] < PROVEN_S
    usual_m = errors_m(run(clean.measurements), clean)
    assert np.percentile(errors_m(fixes, clean), 67) < np.percentile(usual_m, 67) + 0.8


@pytest.mark.parametrize("station", range(1, 7))
def test_clean_links_show_a_smaller_misplacement(station):
    rows = simulated(duration=10, channel=ideal_channel(noise_m=0.5)).measurements
    (notice,) = run(faults.misplaced(rows, station, (2, -2.5))).notices
    assert (notice.kind, notice.station) == ("misplaced-station", station)
    assert seconds(rows)[notice.row] < PROVEN_S


def test_a_delay_that_all_stations_share_misplaces_none(clean):
    rows = clean.measurements
    assert run(replace(rows, toa_ps=rows.toa_ps + round(5 / M_PER_PS))).notices == ()


def test_the_client_is_carried_to_other_stations():
    """Two walks in one large venue, joined: none of the stations heard before is heard after."""
    venue, channel = grid_venue(100, 10.0), {"reach_m": 25}
    here, there = (
        simulated(duration=30, venue=venue, channel=channel, walk={"route": [place]})
        for place in [(12, 14), (76, 83)]
    )
    before, after = seconds(here.measurements) < 15, seconds(there.measurements) >= 15
    rows = type(here.measurements).concatenate(
        [here.measurements[before], there.measurements[after]]
    )
    fixes = run(rows)
    assert "relocated" in {notice.kind for notice in fixes.notices}
    late = fixes[
        -np.count_nonzero(there.measurements.by_client & (seconds(there.measurements) > 20)) :
    ]
    assert errors_m(late, there).max() < 3
