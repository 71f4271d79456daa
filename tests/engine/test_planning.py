import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import least_squares

from ftm_engine.errors import InputError, UnsuitableError
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.formats.database import read_database
from ftm_engine.planning.bounds import circular_error
from ftm_engine.planning.capacity import capacity, frame_s
from ftm_engine.planning.faults import find_faults
from ftm_engine.planning.forecast import forecast, share_within
from ftm_engine.planning.placement import place, place_fewest, spots_anywhere, with_stations
from ftm_engine.planning.site import Air, Site
from ftm_engine.planning.spots_file import read_spots
from ftm_engine.planning.walls import count_walls
from ftm_engine.sim import grid_venue
from ftm_engine.venue import Map, Venue

SQUARE = np.array([(0, 0, 1.4), (20, 0, 1.4), (20, 20, 1.4), (0, 20, 1.4)])
UNEVEN = np.array([(0, 0, 2.2), (18, 1, 3.0), (21, 16, 2.5), (2, 19, 4.0), (9, -3, 2.0)])
OPEN = Site(area_m=(0, 0, 20, 20), air=Air(sigma_m=1))


def venue_of(stations_m):
    return Venue(station=[{"id": i, "position": tuple(at)} for i, at in enumerate(stations_m, 1)])


def faults_of(venue, **air):
    site = Site.of(venue, air=Air(**air))
    return find_faults(site, venue.positions, site.grid(3000).points_m)


def walled(*walls_x_m):
    """A 20 m square with walls right across it."""
    free = np.ones((200, 200), bool)
    free[:, [round(10 * x) for x in walls_x_m]] = False
    clearance_m = (0.1 * ndimage.distance_transform_edt(free)).astype(np.float32)
    return FloorPlan(0.0, 0.0, 0.1, clearance_m, np.full(free.shape, -1, np.float32))


@pytest.mark.parametrize(
    ("mode", "variance"), [("two-way", 1), ("tracking", 1 + 0.5**2), ("first-fix", 1 + 2**2 / 8)]
)
def test_the_centre_of_a_square_has_its_closed_form(mode, variance):
    bounds = forecast(replace(OPEN, mode=mode), SQUARE, np.array([(10, 10, 1.4)]))
    assert bounds.rms_m == pytest.approx(variance**0.5)
    assert bounds.cep_m() == pytest.approx((np.log(2) * variance) ** 0.5)


@pytest.mark.parametrize("mode", ["two-way", "tracking", "first-fix"])
def test_maximum_likelihood_reaches_the_bound(mode):
    """Monte Carlo, with a solver that knows nothing of the Fisher information."""
    rng, sigma_m, client_m = np.random.default_rng(1), 0.05, np.array([3.0, 15.0, 1.4])
    tx, rx = np.array(list(itertools.permutations(range(5), 2))).T

    def distances_m(xy_m):
        return np.linalg.norm(UNEVEN - [*xy_m, 1.4], axis=1)

    def error_m():
        offsets_m = rng.normal(0, {"two-way": 0, "tracking": sigma_m / 2, "first-fix": 30}[mode], 5)
        heard_m = distances_m(client_m[:2]) - offsets_m + rng.normal(0, sigma_m, 5)
        links_m = offsets_m[rx] - offsets_m[tx] + rng.normal(0, 2 * sigma_m, len(tx))

        def misfit(state):
            if mode != "first-fix":
                return distances_m(state) - heard_m
            clocks_m = state[2:]
            of_links = (clocks_m[rx] - clocks_m[tx] - links_m) / 2
            return np.concatenate([distances_m(state[:2]) - clocks_m - heard_m, of_links])

        start = [10.0, 10.0] + [0.0] * 5 * (mode == "first-fix")
        return np.linalg.norm(least_squares(misfit, start, method="lm").x[:2] - client_m[:2])

    errors_m = np.array([error_m() for _ in range(600)])
    bounds = forecast(replace(OPEN, mode=mode, air=Air(sigma_m=sigma_m)), UNEVEN, client_m[None])
    # The paper's factor of 2 would be 29% off.
    assert bounds.rms_m[0] == pytest.approx(np.sqrt(np.mean(errors_m**2)), rel=0.07)
    assert bounds.cep_m()[0] == pytest.approx(np.median(errors_m), rel=0.07)


@pytest.mark.parametrize("variances", [(1, 1), (9, 1), (400, 0.01)])
@pytest.mark.parametrize("probability", [0.5, 0.95])
def test_the_circle_holds_its_share(variances, probability):
    errors = np.random.default_rng(0).normal(0, np.sqrt(variances), (200_000, 2))
    radius = circular_error(np.array([variances], float), probability)[0]
    assert np.mean(np.hypot(*errors.T) <= radius) == pytest.approx(probability, abs=0.004)


def test_more_links_never_reveal_the_clients_own_clock():
    """Off the centre, a first fix stays worse than tracking, against the paper's Proposition 1."""
    air = Air(sigma_m=1, link_sigma_m=0.01, clock_sigma_m=0)
    first, tracked = (
        forecast(replace(OPEN, mode=mode, air=air), SQUARE, np.array([(2, 3, 1.4)])).rms_m
        for mode in ("first-fix", "tracking")
    )
    towards = (2, 3) - SQUARE[:, :2]
    design = np.column_stack([towards / np.hypot(*towards.T)[:, None], np.ones(4)])
    as_in_gnss = np.trace(np.linalg.inv(design.T @ design)[:2, :2]) ** 0.5
    assert tracked < first == pytest.approx(as_in_gnss, rel=1e-3)


def test_no_fix_where_the_geometry_or_the_links_give_none():
    line = np.array([(0, 0, 1.4), (10, 0, 1.4), (20, 0, 1.4)])
    assert np.isinf(forecast(OPEN, line, np.array([(5, 0, 1.4)])).cep_m())
    assert np.isinf(forecast(OPEN, SQUARE[:2], np.array([(5, 5, 1.4)])).rms_m)
    unlinked = replace(OPEN, mode="first-fix", air=Air(reach_m=15))
    bounds = forecast(unlinked, SQUARE, np.array([(10, 10, 1.4)]))
    assert (bounds.heard, bounds.rms_m) == (4, np.inf)


def test_walls_are_counted_once_each_and_add_noise():
    plan = walled(5, 5.3, 10, 15)
    ends = np.array([(19, 18, 0), (12, 1, 0), (4, 19, 0), (10.1, 1, 0), (300, 1, 0)], float)
    assert count_walls(plan, np.tile([1.0, 1, 0], (5, 1)), ends).tolist() == [3, 2, 0, 1, 3]
    site = replace(OPEN, plan=plan, air=Air(sigma_m=1, doubling_walls=0.5))
    assert site.sigma_m(np.array([1.0, 1, 0]), ends[:3]).tolist() == [np.inf, 17, 1]


@pytest.mark.parametrize(
    "venue", [venue_of(SQUARE), venue_of(UNEVEN), grid_venue(6), grid_venue(9)]
)
def test_a_sound_layout_has_no_fault(venue):
    assert faults_of(venue) == []


def test_each_fault_names_its_stations():
    (line,) = faults_of(venue_of([(0, 0, 2), (10, 0.3, 2), (20, 0, 2), (30, 0.2, 2)]))
    (alone,) = faults_of(venue_of([*SQUARE, (10, 60, 2)]), reach_m=30)
    (few,) = faults_of(venue_of(SQUARE[:2]))
    found = [(fault.kind, fault.stations) for fault in (line, alone, few)]
    assert found == [("collinear", (1, 2, 3, 4)), ("isolated", (5,)), ("too-few", (1, 2))]


@pytest.mark.parametrize("with_plan", [False, True])
def test_office6_is_warned_of_along_the_wall_where_the_reference_flips(public_data, with_plan):
    stations = read_database(public_data / "ftm/Office6_40MHz.csv").measurements.stations
    image = public_data / "ftm/map_40MHz.png"
    venue = Venue(
        station=[{"id": i, "position": at} for i, at in stations.items()],
        map=Map(image=image, x=(-46.57047, 9.21313), y=(-6.53753, 26.62973)) if with_plan else None,
    )
    assert any(f.kind == "mirror" and {4, 6, 10} <= set(f.stations) for f in faults_of(venue))


@pytest.mark.parametrize("mode", ["two-way", "first-fix"])
def test_placement_is_as_good_as_trying_every_choice(mode):
    site = replace(OPEN, mode=mode, plan=walled(6, 8, 10), air=Air(doubling_walls=2))
    spots_m = np.random.default_rng(3).uniform((0, 0, 2.2), (20, 20, 2.2), (10, 3))
    points_m = site.grid(100).points_m

    def cost(stations_m):
        return np.mean(forecast(site, np.array(stations_m), points_m).rms_m.clip(max=30) ** 2)

    best = min(map(cost, itertools.combinations(spots_m, 5)))
    assert cost(place(site, spots_m, 5)) < 1.1 * best


def test_placement_for_broadcasts_keeps_the_stations_linked():
    site = Site(mode="tracking", area_m=(0, 0, 60, 10), air=Air(reach_m=15))
    venue = venue_of(place(site, spots_anywhere(site, 2.2)[::7], 6))
    faults = find_faults(site, venue.positions, site.grid(100).points_m)
    assert "isolated" not in [fault.kind for fault in faults]


def test_the_fewest_stations_meet_the_target_and_one_fewer_does_not():
    grid, spots_m = OPEN.grid(400), spots_anywhere(OPEN, 2.2)[::7]
    placed_m = place_fewest(OPEN, spots_m, 0.9, grid)
    fewer_m = place(OPEN, spots_m, len(placed_m) - 1)
    met, missed = (
        share_within(forecast(OPEN, stations_m, grid.points_m).rms_m, 0.9)
        for stations_m in (placed_m, fewer_m)
    )
    assert met <= 0.9 < missed
    with pytest.raises(UnsuitableError, match=r"4 stations, the most .* reach 1\.\d\d m"):
        place_fewest(OPEN, SQUARE, 0.1, grid)


def test_placed_stations_keep_their_hardware_or_get_free_ids():
    venue = Venue(station=[{"id": 2, "position": (0, 0, 0), "mac": "02:00:00:00:00:02"}])
    moved, joined = (with_stations(venue, SQUARE[1:3], keep) for keep in (False, True))
    assert moved.positions == {2: (20, 0, 1.4), 1: (20, 20, 1.4)}
    assert moved.stations[0].mac == "02:00:00:00:00:02"
    assert joined.positions == {2: (0, 0, 0), 1: (20, 0, 1.4), 3: (20, 20, 1.4)}


def test_capacity():
    assert frame_s(14, 6) == pytest.approx(44e-6)  # An ACK, as in IEEE 802.11.
    few, many = capacity(grid_venue(6)), capacity(grid_venue(60), fixes_hz=2)
    assert (few.two_way_clients, few.two_way_limit) == (50, "responders")
    assert (many.two_way_clients, many.two_way_limit) == (47, "airtime")
    assert many.broadcast_airtime == pytest.approx(60 * 4 * 601.5e-6)


def test_spots_are_read_however_saved(tmp_path):
    path = tmp_path / "spots.csv"
    path.write_text("Sockets\r\nx;y;z\r\n1,5;2;3\r\n\r\n4;5,5;\r\n1,5;2;3\r\n", "utf-16")
    assert read_spots(path, 2.2).tolist() == [[1.5, 2, 3], [4, 5.5, 2.2]]
    path.write_text("1,2\n3,four\n")
    with pytest.raises(InputError, match=r"line 2: y .* not a number"):
        read_spots(path, 2.2)
