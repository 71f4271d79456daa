import numpy as np
import pytest
from PIL import Image, ImageDraw

from ftm_engine.formats.database import write_database
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario, grid_venue, simulate_broadcast, simulate_two_way
from ftm_engine.survey.file import read_survey
from ftm_engine.venue import Calibration, Map

WALK = {"route": [(2, 2), (8, 2), (8, 8)]}


def recorded(path, simulate=simulate_two_way, truth=True):
    recording = simulate(Scenario(duration=60, walk=WALK, venue=grid_venue(4)))
    write_database(path, recording.measurements, recording.truth if truth else None)
    return path


@pytest.fixture
def venue(tmp_path):
    image = Image.new("L", (400, 400), "white")
    ImageDraw.Draw(image).rectangle((80, 80, 320, 320), outline="black", width=5)
    image.save(tmp_path / "floor.png")
    plan = Map(image=tmp_path / "floor.png", x=(-5, 15), y=(-5, 15))
    write_venue(tmp_path / "venue.toml", grid_venue(4).model_copy(update={"map": plan}))
    return tmp_path / "venue.toml"


@pytest.mark.parametrize("simulate", [simulate_two_way, simulate_broadcast])
def test_a_survey_goes_from_a_walk_to_locate(ftm, tmp_path, simulate):
    walk, survey = recorded(tmp_path / "walk.csv", simulate), tmp_path / "lab.survey"
    assert "Surveyed 4" in ftm("survey", walk, "-o", survey).stdout
    surveyed, plain = ftm("locate", walk, "--survey", survey), ftm("locate", walk)
    assert surveyed.exit_code == 0
    assert surveyed.stdout != plain.stdout


def test_a_walk_without_truth_is_learned_from_with_a_warning(ftm, tmp_path, venue):
    walk, picture = recorded(tmp_path / "walk.csv", truth=False), tmp_path / "survey.png"
    result = ftm("survey", walk, "-o", tmp_path / "s", "--venue", venue, "--plot", picture)
    assert "walk.csv has no truth" in result.stderr
    assert read_survey(tmp_path / "s").station.tolist() == [1, 2, 3, 4]
    pixels = np.asarray(Image.open(picture).convert("RGB"), int)
    assert (np.ptp(pixels, axis=2) > 20).mean() > 0.05


def test_a_venues_calibration_is_taken_off_first(ftm, tmp_path):
    long = {"calibrations": (Calibration(offset=5.0),)}
    stations = tuple(station.model_copy(update=long) for station in grid_venue(4).stations)
    write_venue(tmp_path / "long.toml", grid_venue(4).model_copy(update={"stations": stations}))
    walk = recorded(tmp_path / "walk.csv")
    ftm("survey", walk, "-o", tmp_path / "raw")
    ftm("survey", walk, "-o", tmp_path / "net", "--venue", tmp_path / "long.toml")
    raw, net = (read_survey(tmp_path / name).nodes[:, 1] for name in ("raw", "net"))
    assert raw - net == pytest.approx(5, abs=0.05)


def test_bad_surveys_end_in_one_message_and_no_file(ftm, tmp_path):
    ranges = recorded(tmp_path / "a.csv")
    beacons = recorded(tmp_path / "b.csv", simulate_broadcast)
    for arguments, cause in (
        ((ranges, beacons, "-o", tmp_path / "s"), "b.csv: walk 1 is two-way"),
        ((ranges, "-o", ranges), "also an input"),
        ((ranges, "-o", tmp_path / "s.png", "--plot", tmp_path / "s.png"), "different names"),
        ((ranges, "-o", tmp_path / "s", "--plot", tmp_path / "s.doc"), "cannot draw"),
        ((tmp_path / "c.csv", "-o", tmp_path / "s"), "c.csv"),
    ):
        result = ftm("survey", *arguments)
        assert result.exit_code != 0
        assert cause in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "b.csv"]
    assert "a.csv: this is not a survey" in ftm("locate", ranges, "--survey", ranges).stderr


def test_floorplan_draws_the_walls_and_gives_the_area(ftm, tmp_path, venue):
    result = ftm("floorplan", venue, "-o", tmp_path / "walls.png")
    assert float(result.stdout.split()[3]) == pytest.approx(144, rel=0.06)
    pixels = np.asarray(Image.open(tmp_path / "walls.png").convert("RGB"))
    assert (pixels == (0x0B, 0x6F, 0xB8)).all(axis=2).mean() > 0.01


def test_floorplan_needs_a_map_and_spares_it(ftm, tmp_path, venue):
    assert "also an input" in ftm("floorplan", venue, "-o", tmp_path / "floor.png").stderr
    (tmp_path / "floor.png").unlink()
    assert "floor.png" in ftm("floorplan", venue, "-o", tmp_path / "walls.png").stderr
    write_venue(venue, grid_venue())
    assert "Add a [map]" in ftm("floorplan", venue, "-o", tmp_path / "walls.png").stderr
