"""Schedules, walks, walls, profiles and scenario files."""

import numpy as np
import pytest
from PIL import Image, ImageDraw

from ftm_engine.errors import InputError
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario, World, grid_venue, ideal_channel, read_scenario, simulate
from ftm_engine.sim.rays import trace
from ftm_engine.sim.schedule import Schedule, beacon_times
from ftm_engine.sim.walls import Wall, wall_table, wall_table_of_map
from ftm_engine.units import CLIENT, PS_PER_S
from ftm_engine.venue import Map


def walked_m(seconds, step_s=1.0, **scenario):
    time_ps = np.rint(np.arange(0, seconds, step_s) * 10).astype(np.int64) * (PS_PER_S // 10)
    return World(Scenario(**scenario)).walks[0].position_m(time_ps)[:, :2]


def traced(walls, resolution_m=0.0, dynamic_range_db=15.0, to=(8.0, 0, 0)):
    table = wall_table(tuple(Wall(from_m=a, to_m=b, material=m) for a, b, m in walls))
    found = trace(table, np.zeros((1, 3)), np.array([to]), resolution_m, dynamic_range_db)
    return found[0][0], found[1][0]


@pytest.mark.parametrize(
    ("order", "times_us"),
    [
        ("multi-user", [0, 50, 100, 150, 200_000]),
        ("split-multi-user", [0, 50, 100_000, 100_050, 200_000]),
    ],
)
def test_multi_user_schedules(order, times_us):
    _, _, time_ps = beacon_times(Schedule(beacon_hz=5, order=order), np.arange(2), 4, seed=0)
    assert (time_ps[:5] / 1e6).round().tolist() == times_us


def test_each_node_stamps_only_its_nearest_neighbours():
    venue = {"station": [{"id": x, "position": (x, 0, 2)} for x in (0, 3, 7, 12, 20)]}
    settings = {"venue": venue, "channel": ideal_channel(), "walk": {"route": [(15, 1)]}}
    rows = simulate(Scenario(duration=2, schedule={"neighbours": 2}, **settings)).measurements
    heard = {rx: set(rows.tx[rows.rx == rx].tolist()) for rx in (0, 7, 20, CLIENT)}
    assert heard == {0: {3, 7}, 7: {3, 12}, 20: {7, 12}, CLIENT: {12, 20}}


def test_the_client_moves_from_slot_to_slot():
    walk = {"gait": "spline", "speed_m_s": 1.4}
    settings = {"kind": "two-way", "venue": grid_venue(4), "channel": ideal_channel(), "walk": walk}
    recording = simulate(Scenario(duration=20, schedule={"slot_s": 0.05}, **settings))
    assert recording.measurements.station[:6].tolist() == [1, 2, 3, 4, 1, 2]
    assert np.diff(recording.measurements.time_ps) == pytest.approx(0.05 * PS_PER_S, rel=1e-4)
    steps_m = np.linalg.norm(np.diff(recording.truth.position_m, axis=0), axis=1)
    assert np.median(steps_m) == pytest.approx(0.07, rel=0.01)


def test_a_spline_passes_through_its_waypoints_without_corners():
    route = [(0, 0), (10, 0), (10, 0), (10, 10), (0, 10)]
    path_m = walked_m(100, 0.1, walk={"gait": "spline", "route": route, "speed_m_s": 1})
    assert all(np.hypot(*(path_m - point).T).min() < 0.06 for point in route)
    assert np.hypot(*np.diff(path_m, 2, axis=0).T).max() < 0.005
    assert (walked_m(5, walk={"gait": "spline", "route": [(1, 2)]}) == (1, 2)).all()


def test_a_pedestrian_turns_as_the_paper_says():
    walk = {"gait": "pedestrian", "speed_m_s": 1, "route": [(5e4, 5e4)]}
    steps_m = np.diff(walked_m(8000, venue=grid_venue(4, 1e5), walk=walk), axis=0) @ [1, 1j]
    turns = np.degrees(np.abs(np.angle(steps_m[1:] / steps_m[:-1])))
    assert np.mean(turns > 1e-3) == pytest.approx(0.1, abs=0.012)
    assert 29 < turns.max() <= 30
    assert (abs(steps_m).mean(), abs(steps_m).var()) == pytest.approx((1, 0.2), abs=0.06)


def test_a_pedestrian_stays_within_the_stations_and_walls():
    walk, wall = {"gait": "pedestrian", "route": [(2, 2)]}, {"from": (6, -1), "to": (6, 11)}
    path_m = walked_m(900, venue=grid_venue(4), walk=walk, channel={"wall": [wall]})
    assert (path_m.min(axis=0) >= 0).all()
    assert ((path_m.max(axis=0) < (6, 10)) & (path_m.max(axis=0) > (5, 9))).all()


def test_rays_against_hand_geometry():
    air_db = 20 * np.log10([8, 10])
    mirror = ((-5, 3), (15, 3), "metal")  # The path over it is 5 m up and 5 m down.
    thin, shield = (((4, -1), (4, 1), material) for material in ("drywall", "metal"))
    assert traced([]) == pytest.approx((8, air_db[0]))
    assert traced([thin]) == pytest.approx((8.05, air_db[0] + 4))
    assert traced([mirror]) == pytest.approx((8, air_db[0]))
    assert traced([mirror, shield]) == pytest.approx((10, air_db[1] + 0.5))
    assert traced([mirror, shield], dynamic_range_db=120)[0] == pytest.approx(8)
    assert traced([((5, 3), (15, 3), "metal"), shield]) == pytest.approx((8, air_db[0] + 60))
    assert traced([mirror, shield], to=(8.0, 0, 7.5))[0] == pytest.approx(12.5)
    powers = 10 ** (-(air_db + np.array([0, 0.5])) / 10)
    assert traced([mirror], resolution_m=3)[0] == pytest.approx(np.average([8, 10], weights=powers))


def test_rays_are_the_same_both_ways():
    rng = np.random.default_rng(0)
    walls = np.hstack([rng.uniform(0, 20, (15, 4)), np.tile([10, 0.15, 9], (15, 1))])
    a_m, b_m = rng.uniform(0, 20, (2, 200, 3))
    there, back = trace(walls, a_m, b_m, 3.0, 15.0), trace(walls, b_m, a_m, 3.0, 15.0)
    assert np.array(there) == pytest.approx(np.array(back))
    assert (there[0] >= np.linalg.norm(a_m - b_m, axis=1) - 1e-9).all()


def test_walls_lengthen_and_silence_ranges():
    walls = [{"from": (5, -9), "to": (5, 5), "material": "concrete"}]
    walls.append({"from": (-9, 5), "to": (5, 5), "material": "metal"})
    scenario = Scenario(
        kind="two-way",
        venue={"client_height": 2.2, "station": grid_venue(4).stations[:3]},
        walk={"route": [(1, 0)]},
        channel={"profile": "uwb", "wall": walls},
    )
    rows = simulate(scenario).measurements
    assert set(rows.station.tolist()) == {1, 2}
    for station, length_m in ((1, 1), (2, 9.3)):
        ranges_m = rows.range_m[rows.station == station]
        assert (ranges_m.mean(), ranges_m.std()) == pytest.approx((length_m, 0.023), abs=0.006)


def test_a_drawn_wall_counts_once(tmp_path):
    image = Image.new("L", (400, 400), 255)
    ImageDraw.Draw(image).line([(200, 100), (200, 300)], 0, 4)
    image.save(tmp_path / "plan.png")
    walls = wall_table_of_map(Map(image=tmp_path / "plan.png", x=(-6, 14), y=(-10, 10)), "brick")
    length_m, loss_db = trace(walls, np.zeros((1, 3)), np.array([(8.0, 0, 0)]), 0.0, 15.0)
    assert (length_m[0], loss_db[0]) == pytest.approx((8.15, 20 * np.log10(8) + 10), abs=0.01)


def test_wider_channels_are_less_noisy_and_a_setting_beats_its_profile():
    channels = [Scenario(channel={"profile": f"wifi-{w}"}).channel for w in (20, 40, 80, 160)]
    for kind in ("broadcast", "two_way"):
        assert (np.diff([getattr(channel, kind).noise_m for channel in channels]) < 0).all()
    changed = Scenario(channel={"profile": "data-ack", "two_way": {"loss": 0.5}}).channel.two_way
    assert (changed.loss, changed.noise_m) == (0.5, 0.39)


def test_a_scenario_file_finds_its_venue_and_profile(tmp_path):
    write_venue(tmp_path / "venue.toml", grid_venue(5))
    (tmp_path / "twin.toml").write_text("seed = 9\n[channel.two_way]\nnoise_m = 7\nloss = 0.5\n")
    path = tmp_path / "scenario.toml"
    path.write_text('venue = "venue.toml"\n[channel]\nprofile = "twin.toml"\n')
    scenario = read_scenario(path, {"channel.two_way.loss": 0.1})
    assert (scenario.venue, scenario.seed) == (grid_venue(5), 0)
    assert (scenario.channel.two_way.noise_m, scenario.channel.two_way.loss) == (7, 0.1)
    assert read_scenario(tmp_path / "venue.toml").venue == grid_venue(5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('seed = 1\n[channel]\nprofile = "5g"', "line 2: channel: the profile must be wifi-20"),
        ('[channel]\nmap_walls = "brick"', "needs a venue with a .map."),
        ('[walk]\n\ngait = "hop"', "line 3: walk gait"),
    ],
)
def test_a_bad_scenario_is_explained(tmp_path, text, cause):
    (tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_scenario(tmp_path / "scenario.toml")
