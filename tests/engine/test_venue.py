import pytest

from ftm_engine.errors import InputError
from ftm_engine.formats.venue_file import read_venue, write_venue
from ftm_engine.venue import Station, Venue

VENUE = """\
name = "Büro"
client_height = 1.4

[map]
image = "floor.png"
x = [-4, 6.72]
y = [-15.34, 35.91]

[[station]]
id = 1
mac = "02-00-00-00-00-AB"
position = [-4.89, 20.30, 2.19]
frequency = 5180
width = 80

[[station.calibration]]
offset = 1.0

[[station.calibration]]
band = "5"
width = 80
offset = 2.0

[[station]]
id = 7
position = [1, 2, 3]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_reading(tmp_path, encoding):
    (tmp_path / "v.toml").write_text(VENUE, encoding=encoding, newline="\r\n")
    venue = read_venue(tmp_path / "v.toml")
    assert (venue.name, venue.map.image) == ("Büro", tmp_path / "floor.png")
    assert venue.positions == {1: (-4.89, 20.3, 2.19), 7: (1, 2, 3)}
    assert venue.stations[0].mac == "02:00:00:00:00:ab"
    assert venue.stations[0].calibration.offset_m == 2


def test_a_copy_in_another_folder_still_finds_its_map(tmp_path):
    (tmp_path / "v.toml").write_text(VENUE)
    (tmp_path / "sub").mkdir()
    venue = read_venue(tmp_path / "v.toml")
    write_venue(tmp_path / "sub/v.toml", venue)
    copy = read_venue(tmp_path / "sub/v.toml")
    assert copy.stations == venue.stations
    assert copy.map.image.resolve() == venue.map.image


def test_a_name_stays_text(tmp_path):
    name = 'x"\n[[station]]\nid = 9 \\ \x1b \x7f'
    venue = Venue(name=name, stations=[Station(id=1, position=(0, 0, 0), name=name)])
    write_venue(tmp_path / "v.toml", venue)
    assert read_venue(tmp_path / "v.toml") == venue


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("position = [1, 2, 3]", "position = [1, 2]", "line 26: station 2 position has too few"),
        ("position = [1, 2, 3]", "postion = [1, 2, 3]", "line 26: .*Did you mean position"),
        ("position = [1, 2, 3]", "", "line 24: station 2 position is missing"),
        ("[1, 2, 3]", "[1, nan, 3]", "line 26: station 2 position 2: it should be a finite"),
        ("offset = 2.0", 'offset = "far"', "line 22: station 1 calibration 2 offset"),
        ("00-AB", "00", "line 11: station 1 mac: .* is not a MAC address"),
        ("1.4", "1,4", "line 2: this is not valid TOML"),
        ("[-4, 6.72]", "[7, 6.72]", "line 4: map: x and y must each be"),
        ("id = 7", "id = 1", "2 stations have the id 1"),
        ("1.4", "[" * 5000, "nested more than 32 deep"),
    ],
)
def test_a_fault_is_named_by_line_and_cause(tmp_path, old, new, message):
    (tmp_path / "v.toml").write_text(VENUE.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_venue(tmp_path / "v.toml")


def test_a_huge_floor_plan_is_refused_before_anything_copies_it(tmp_path):
    (tmp_path / "v.toml").write_text('[map]\nimage = "huge.png"\nx = [0, 1]\ny = [0, 1]\n')
    with (tmp_path / "huge.png").open("wb") as image:
        image.truncate(300 << 20)
    with pytest.raises(InputError, match="at most 256 MiB"):
        read_venue(tmp_path / "v.toml")
