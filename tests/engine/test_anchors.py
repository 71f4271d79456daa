"""Self-positioning: links, rigidity, the fit and the tie."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from ftm_engine.anchors.layout import locate_stations
from ftm_engine.anchors.links import Link, beacon_ranges, links_of
from ftm_engine.anchors.rigidity import largest_rigid_part, largest_unique_part
from ftm_engine.errors import UnsuitableError
from ftm_engine.formats.database import read_database
from ftm_engine.sim import Scenario, ideal_channel, simulate_broadcast

PLACES = {
    1: (0, 0, 2.2),
    2: (18, 1, 3.5),
    3: (20, 14, 2.2),
    4: (-1, 12, 1.0),
    5: (8, 6, 4.0),
    6: (11, 19, 2.2),
    7: (26, 6, 2.2),
}
PAIRS = list(itertools.combinations(PLACES, 2))
KNOWN = {i: PLACES[i] for i in (1, 2, 3)}


def links(pairs=PAIRS, places=PLACES, sigma_m=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return [Link(a, b, math.dist(places[a], places[b]) + rng.normal(0, sigma_m)) for a, b in pairs]


def worst_m(layout, places=PLACES):
    return max(math.dist(at.position_m, places[i]) for i, at in layout.stations.items())


def having(layout, status):
    return [i for i, at in layout.stations.items() if at.status == status]


def ambiguous(layout):
    return [i for i, at in layout.stations.items() if at.ambiguous]


def moved(places, station, dx_m, dy_m):
    return places | {station: tuple(np.add(places[station], (dx_m, dy_m, 0)))}


@pytest.mark.parametrize("change", ["none", "shuffled", "doubled", "restart"])
def test_beacons_give_the_distances_whatever_the_clocks_do(change):
    clocks = {"limit_ppm": 100, "warm_up_ppb_s": 50}
    scenario = Scenario(duration=30, channel=ideal_channel(), clocks=clocks)
    rows = simulate_broadcast(scenario).measurements
    if change == "shuffled":
        rows = rows[np.random.default_rng(0).permutation(len(rows))]
    if change == "doubled":
        rows = rows[rows.row.repeat(2)]
    if change == "restart":
        late = rows.row > len(rows) // 2
        rows.tod_ps[late & (rows.tx == 2)] -= 15 * 10**12
        rows.toa_ps[late & (rows.rx == 2)] -= 15 * 10**12
    found = links_of(beacon_ranges(replace(rows, stations={})))
    assert len(found) == 15
    for link in found:
        true_m = math.dist(rows.stations[link.one], rows.stations[link.other])
        assert link.range_m == pytest.approx(true_m, abs=0.05)


def test_it_agrees_with_a_library_solver_and_states_its_error():
    measured, rest = links(sigma_m=0.3), [4, 5, 6, 7]

    def residuals(xy):
        at = PLACES | {i: (*xy[2 * k : 2 * k + 2], PLACES[i][2]) for k, i in enumerate(rest)}
        return [link.range_m - math.dist(at[link.one], at[link.other]) for link in measured]

    start = np.ravel([PLACES[i][:2] for i in rest])
    answer = least_squares(residuals, start, loss="cauchy", f_scale=2 * 0.3)
    heights_only = {i: (0, 0, at[2]) for i, at in PLACES.items()}
    layout = locate_stations(measured, heights_only, KNOWN, link_sigma_m=0.3)
    found = np.ravel([layout.stations[i].position_m[:2] for i in rest])
    assert found == pytest.approx(answer.x, abs=0.01)
    slopes = least_squares(residuals, answer.x, max_nfev=1).jac
    bound_m = 0.3 * np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal().reshape(-1, 2).sum(axis=1))
    assert [layout.stations[i].sigma_m for i in rest] == pytest.approx(bound_m, rel=0.2)


def test_missing_and_wild_links_do_not_bend_it():
    measured = links([pair for pair in PAIRS if pair not in ((1, 7), (4, 7))], sigma_m=0.05)
    wild = {(1, 3): 12, (2, 6): -7}
    measured = [replace(k, range_m=k.range_m + wild.get((k.one, k.other), 0)) for k in measured]
    layout = locate_stations(measured, PLACES)
    assert worst_m(layout) < 0.3
    assert {(fit.link.one, fit.link.other) for fit in layout.links if fit.outlier} == {*wild}
    assert layout.warnings == ()


def test_stated_positions_set_the_frame_and_never_the_shape():
    rough = {i: (5e5 - y + i % 2, 4e6 - x - i % 3, z) for i, (x, y, z) in PLACES.items()}
    found = locate_stations(links(), rough, tolerance_m=5).stations
    for link in links():
        distance_m = math.dist(found[link.one].position_m, found[link.other].position_m)
        assert distance_m == pytest.approx(link.range_m, abs=0.005)
    assert max(at.off_m for at in found.values()) < 2


def test_two_wrong_stated_positions_are_flagged_and_mended():
    layout = locate_stations(links(sigma_m=0.1), moved(moved(PLACES, 2, 3, 0), 6, -40, 25))
    assert having(layout, "disagrees") == [2, 6]
    assert worst_m(layout) < 0.3


def test_ranges_in_feet_are_not_passed_off():
    layout = locate_stations([replace(k, range_m=k.range_m * 3.28) for k in links()], PLACES)
    assert any("times as long" in warning for warning in layout.warnings)


def test_a_wrong_known_point_is_told():
    layout = locate_stations(links(), PLACES, moved(KNOWN, 2, 6, 0))
    assert "known positions do not fit" in layout.warnings[0]


def test_stations_with_too_few_links_are_named():
    pairs = [*itertools.combinations(range(1, 6), 2), (3, 6), (4, 6), (2, 7)]
    layout = locate_stations(links(pairs), known=KNOWN)
    assert not layout.rigid
    assert (having(layout, "unplaced"), ambiguous(layout)) == ([7], [6])
    with pytest.raises(UnsuitableError, match="not rigid"):
        locate_stations(links([(1, 2), (2, 3), (3, 4), (1, 4)]), PLACES)


def test_a_station_whose_neighbours_are_in_a_line_is_ambiguous():
    places = {1: (0, 0, 2), 2: (9, 0.1, 2), 3: (20, 0, 2), 4: (4, 9, 2), 5: (15, 8, 2)}
    pairs = [*itertools.combinations(places, 2), (1, 6), (2, 6), (3, 6)]
    places[6] = 10, -7, 2
    assert ambiguous(locate_stations(links(pairs, places, 0.1))) == [6]
    layout = locate_stations(links(pairs, places, 0.1), places)
    assert ambiguous(layout) == []
    assert worst_m(layout, places) < 0.3


def test_a_tie_to_points_in_a_line_leaves_the_mirror_open():
    places = PLACES | {5: (9, 0.5, 4.0)}
    in_line = {i: places[i] for i in (1, 2, 5)}
    assert not locate_stations(links(places=places), known=in_line).mirror_resolved
    assert not locate_stations(links(places=places), in_line).mirror_resolved
    assert locate_stations(links(places=places), known=KNOWN).mirror_resolved


def is_rigid(edges, count):
    """Laman's theorem, by brute force."""
    subsets = [{*s} for k in range(2, count) for s in itertools.combinations(range(count), k)]
    return any(
        all(sum({*edge} <= s for edge in chosen) <= 2 * len(s) - 3 for s in subsets)
        for chosen in itertools.combinations(edges, 2 * count - 3)
    )


def test_rigidity_agrees_with_the_theorems():
    """Globally rigid means rigid without any one link, and 3-connected (Jackson and Jordán)."""
    rng, every, seen = np.random.default_rng(0), list(itertools.combinations(range(6), 2)), set()
    hinged = [e for e in every if e[1] < 4 or e[0] > 1]
    drawn = ([every[k] for k in sorted(rng.permutation(15)[: 8 + n % 4])] for n in range(40))
    for edges in (hinged, *drawn):
        rigid = is_rigid(edges, 6)
        assert largest_rigid_part(np.array(edges), 6).all() == rigid
        matrix = np.eye(6)
        matrix[tuple(np.array(edges).T)] = 1
        rests = [np.ix_(s, s) for s in itertools.combinations(range(6), 4)]
        connected = all(np.linalg.matrix_power((matrix + matrix.T)[s], 3).all() for s in rests)
        unique = connected and all(is_rigid([e for e in edges if e != x], 6) for x in edges)
        assert largest_unique_part(np.array(edges), 6).all() == unique
        seen.add((rigid, unique))
    assert len(seen) == 3


def test_a_large_sparse_venue():
    rng = np.random.default_rng(0)
    grid = itertools.product(range(0, 80, 10), range(0, 50, 10))
    places = {i: (*(at + rng.normal(0, 2, 2)), 2.5) for i, at in enumerate(grid)}
    near = [p for p in itertools.combinations(places, 2) if math.dist(*map(places.get, p)) < 23]
    layout = locate_stations(links(near, places, 0.3), moved(places, 17, 0, 3))
    assert worst_m(layout, places) < 1
    assert having(layout, "disagrees") == [17]


def test_real_links(public_data):
    rows = read_database(public_data / "ctoa/RD.csv").measurements
    measured, stated = links_of(beacon_ranges(rows)), dict(rows.stations)
    layout = locate_stations(measured, stated)
    assert having(layout, "agrees") == [1, 2, 3, 4, 5, 6]
    assert np.median([at.off_m for at in layout.stations.values()]) < 1.0
    for station in stated:
        assert having(locate_stations(measured, moved(stated, station, 3, 4)), "disagrees") == [
            station
        ]
