import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_engine.calibration import apply_calibration, fit_calibration
from ftm_engine.errors import UnsuitableError
from ftm_engine.formats.venue_calibrations import store_calibrations
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.measurements import Ranges
from ftm_engine.venue import Calibration, Station, Venue

STATION = Station(id=1, position=(0, 0, 0), frequency=5180, width=80)
NEW = Calibration(band="5", width=80, offset=-1.5, scale=1.02)


def measured(true_m, offset_m, scale, sigma_m=0.3, outliers=0.0, seed=0):
    random = np.random.default_rng(seed)
    late_m = random.uniform(4, 40, len(true_m)) * (random.random(len(true_m)) < outliers)
    return scale * true_m + offset_m + random.normal(0, sigma_m, len(true_m)) + late_m


@given(st.floats(-10, 10), st.floats(0.8, 1.25), st.floats(0, 0.3), st.integers(0, 1000))
def test_offset_and_scale_survive_three_outliers_in_ten(offset_m, scale, outliers, seed):
    true_m = np.linspace(1, 25, 600)
    fit = fit_calibration(STATION, true_m, measured(true_m, offset_m, scale, 0.3, outliers, seed))
    assert fit.calibration.offset_m == pytest.approx(offset_m, abs=0.15)
    assert fit.calibration.scale == pytest.approx(scale, abs=0.01)
    assert fit.outliers == pytest.approx(600 * outliers, abs=45)


def test_the_fit_follows_the_direct_path_when_half_the_ranges_are_echoes():
    true_m = np.full(1000, 5.0)
    fit = fit_calibration(STATION, true_m, measured(true_m, -2, 1, outliers=0.55))
    assert fit.calibration.offset_m == pytest.approx(-2, abs=0.05)


def test_starting_low_leaves_no_bias_in_plain_noise():
    true_m = np.full(30, 5.0)
    fits = [fit_calibration(STATION, true_m, measured(true_m, 0, 1, 1, seed=s)) for s in range(100)]
    assert np.mean([fit.calibration.offset_m for fit in fits]) == pytest.approx(0, abs=0.06)


def test_two_distances_without_noise_give_the_exact_line():
    true_m = np.array([2.0] * 40 + [12.0] * 8 + [np.nan])
    fit = fit_calibration(STATION, true_m, 1.02 * true_m - 1.5)
    assert (fit.calibration, fit.ranges, fit.outliers) == (NEW, 48, 0)
    assert (fit.before_m, fit.after_m) == pytest.approx((1.46, 0))


@pytest.mark.parametrize(
    ("true_m", "scale", "sigma_m"),
    [
        (np.full(200, 3.0), 1.1, 0.3),
        (np.linspace(2, 5, 200), 1.1, 0.3),
        (np.array([3.0] * 199 + [30.0]), 1.1, 0.3),
        (np.linspace(1, 9, 12), 1.1, 2.0),
        (np.linspace(1, 30, 200), 0.0, 0.3),
    ],
    ids=["one distance", "short span", "one far range", "few and noisy", "no dependence"],
)
def test_an_unsettled_scale_stays_one(true_m, scale, sigma_m):
    range_m = measured(true_m, -6, scale, sigma_m)
    fit = fit_calibration(STATION, true_m, range_m)
    assert (fit.has_scale, fit.calibration.scale) == (False, 1)
    assert fit.calibration.offset_m == pytest.approx(np.median(range_m - true_m), abs=sigma_m)


@pytest.mark.parametrize("every", [4, 7, 20])
def test_ranges_that_are_far_too_short_are_outliers_too(every):
    true_m = np.linspace(1, 25, 400)
    range_m = measured(true_m, -2, 1.05)
    range_m[::every] -= np.linspace(10, 60, len(range_m[::every]))
    calibration = fit_calibration(STATION, true_m, range_m).calibration
    assert calibration.offset_m == pytest.approx(-2, abs=0.1)
    assert calibration.scale == pytest.approx(1.05, abs=0.01)


def test_too_few_or_absurd_ranges_are_refused():
    with pytest.raises(UnsuitableError, match="station 1 has 9 ranges"):
        fit_calibration(STATION, np.ones(9), np.ones(9))
    with pytest.raises(UnsuitableError, match="in metres"):
        fit_calibration(STATION, np.ones(10), np.full(10, 1e9))


def test_only_the_calibration_of_the_station_s_channel_is_applied():
    other = Calibration(band="2.4", offset=9)
    stations = [
        STATION.model_copy(update={"id": i, "calibrations": calibrations})
        for i, calibrations in [(1, (other, NEW)), (2, (other,))]
    ]
    rows = np.arange(3)
    ranges = Ranges(row=rows, time_ps=rows, station=rows + 1, range_m=np.full(3, 8.7), stations={})
    corrected = apply_calibration(ranges, Venue(stations=stations))
    assert corrected.range_m == pytest.approx([10, 8.7, 8.7])
    assert ranges.range_m[0] == 8.7


FIRST = "# Our lab\n[[station]]\nid = 1  # by the door\nposition = [0,0,  2]\n"
SECOND = "\n# The kitchen\n[[station]]\nid = 2\nposition = [5, 5, 2]\n"
INLINE = '{band = "5", width = 80, offset = -1.5, scale = 1.02}'
HEADING = '\n[[station.calibration]]\nband = "5"\nwidth = 80\n'
OTHER = '\n[[station.calibration]]  # May\nband = "2.4"\noffset = 4\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", f"calibration = [{INLINE}]\n"),
        ("calibration = [{offset = 3}]\n", f"calibration = [{{offset = 3}}, {INLINE}]\n"),
        (OTHER, f"{OTHER}{HEADING}offset = -1.5\nscale = 1.02\n"),
        (f"{HEADING}offset_m = 7  # tape\n", f"{HEADING}offset_m = -1.5  # tape\nscale = 1.02\n"),
    ],
    ids=["first", "inline", "another band", "replaced"],
)
def test_storing_changes_nothing_else(tmp_path, before, after, line_end):
    path = tmp_path / "venue.toml"
    path.write_text(FIRST + before + SECOND, newline=line_end)
    for _ in range(2):
        store_calibrations(path, path, {1: NEW})
        assert path.read_bytes().decode() == (FIRST + after + SECOND).replace("\n", line_end)


@pytest.mark.parametrize(
    "text",
    [
        "stations = [{id = 1, position = [0, 0, 2]}]",
        'station = [{id = 1, position = [0, 0, 2], calibration = [{band = "5", width = 80}]}]',
        "[[station]]\nid = 1\nposition = [0, 0, 2]  # no line end",
        f"{FIRST}{OTHER.strip()}",
        f'{FIRST}[map]\nimage = "a.png"\nx = [0, 1]\ny = [0, 1]\n{SECOND}',
        f'{SECOND}[map]\nimage = "a.png"\nx = [0, 1]\ny = [0, 1]\n{FIRST}',
        f'{FIRST}[map]\nimage = "a.png"\nx = [0, 1]\ny = [0, 1]\n{OTHER}',
    ],
)
def test_any_layout_reads_back_even_from_another_folder(tmp_path, text):
    source, output = tmp_path / "venue.toml", tmp_path / "out" / "venue.toml"
    output.parent.mkdir()
    source.write_text(text)
    store_calibrations(source, output, {1: NEW})
    old, new = read_venue(source), read_venue(output)
    assert next(s for s in new.stations if s.id == 1).calibrations[-1] == NEW
    assert new.positions == old.positions
    assert not old.map or new.map.image.resolve() == old.map.image.resolve()
