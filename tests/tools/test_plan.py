import json

import pytest
from PIL import Image

from ftm_engine.formats.venue_file import read_venue, write_venue
from ftm_engine.sim import grid_venue


@pytest.fixture
def square(tmp_path):
    write_venue(tmp_path / "venue.toml", grid_venue(4, 20))
    return tmp_path / "venue.toml"


def test_the_bound_at_a_point_counts_the_height(ftm, square):
    said = json.loads(ftm("plan", square, "--at", "10,10", "--sigma", 2, "--json").stdout)
    assert said["rms_m"] == pytest.approx(2 * (1 + 0.8**2 / 200) ** 0.5)
    assert said["cep_m"] == pytest.approx(0.83255 * said["rms_m"], rel=1e-4)
    assert said["warnings"] == []


def test_no_fix_is_null_and_says_so(ftm, square):
    assert json.loads(ftm("plan", square, "--at", "900,0", "--json").stdout)["rms_m"] is None
    assert "no fix" in ftm("plan", square, "--at", "900,0").stdout


def test_placing_writes_a_venue_and_a_picture(ftm, square, tmp_path):
    spots, new, picture = (tmp_path / name for name in ("spots.csv", "new.toml", "plan.png"))
    spots.write_text("10,0\n10,10\n-40,-40,3\n")
    options = "--place", 1, "--keep", "--spots", spots, "-o", new, "--plot", picture
    assert "5 stations" in ftm("plan", square, *options).stdout
    assert read_venue(new).positions.items() > read_venue(square).positions.items()
    assert read_venue(new).positions[5] in [(10, 0, 2.2), (10, 10, 2.2)]
    assert len(Image.open(picture).getcolors(1 << 20)) > 100


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "neither stations nor a floor plan"),
        (["--area", "0,0,5,5"], "has no stations"),
        (["--area", "0,0,5,5", "--place", "999"], "999 stations do not fit"),
        (["--area", "5,0,0,5"], "smallest x and y"),
        (["-o", "new.toml"], "need --place or --target"),
    ],
)
def test_refusals(ftm, square, options, cause):
    square.write_text("")
    result = ftm("plan", square, *options)
    assert result.exit_code
    assert cause in result.stderr
