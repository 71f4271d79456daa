import gzip
import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_engine.errors import InputError
from ftm_engine.formats import text
from ftm_engine.formats.database import read_batches, read_database, write_database
from ftm_engine.measurements import Broadcasts, Ranges

BROADCAST = """\
7,0,1,-1,0.5,1.25,2.2,0,0,0,-0.25,10.000000000001,1.5,2.5,1.7
7,1,1,20,0.5,1.25,2.2,8.5,1.0,2.1,-0.25,3.1234567891,1.5,2.5,1.7
9,1,20,1,8.5,1.0,2.1,0.5,1.25,2.2,3.25,-0.123456789123,1.5,2.75,1.7
9,0,20,-1,8.5,1.0,2.1,0,0,0,3.25,10.125,1.5,2.75,1.7
"""
TWO_WAY = """\
78.165,1.5,2.5,1.4,25.280001,-11.5,21.95,2.2,1
78.179,1.5,2.5,1.4,-0.31,4.75,2.34,2.2,7
78.196,1.5,2.75,1.4,24.5,-11.5,21.95,2.2,1
"""
HEADERS = {
    BROADCAST: "packet,type,tx_id,rx_id,tx_x,tx_y,tx_z,rx_x,rx_y,rx_z,ToD (s),ToA (s),"
    "true_x,true_y,true_z\n",
    TWO_WAY: "time,true x,true y,true z,range_m,responderX,responderY,responderZ,responder id\n",
}
both_kinds = pytest.mark.parametrize("clean", [BROADCAST, TWO_WAY], ids=["broadcast", "two-way"])


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "walk.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_database(path)

    return read


def contents(table):
    return {name: np.asarray(value).tolist() for name, value in vars(table).items()}


def each_row(content, change):
    return "".join(",".join(change(line.split(","))) + "\n" for line in content.splitlines())


def test_broadcast_columns(read):
    recording = read(BROADCAST)
    assert isinstance(recording.measurements, Broadcasts)
    assert contents(recording.measurements) == {
        "row": [0, 1, 2, 3],
        "packet": [7, 7, 9, 9],
        "tx": [1, 1, 20, 20],
        "rx": [-1, 20, 1, -1],
        "tod_ps": [-250 * 10**9] * 2 + [3250 * 10**9] * 2,
        "toa_ps": [10**13 + 1, 3_123_456_789_100, -123_456_789_123, 10_125 * 10**9],
        "stations": {1: (0.5, 1.25, 2.2), 20: (8.5, 1.0, 2.1)},
        "origins_s": {},
    }
    assert recording.truth.position_m[-1].tolist() == [1.5, 2.75, 1.7]


def test_two_way_columns(read):
    ranges = read(TWO_WAY).measurements
    assert isinstance(ranges, Ranges)
    assert ranges.time_ps.tolist() == [78_165 * 10**9, 78_179 * 10**9, 78_196 * 10**9]
    assert ranges.range_m.tolist() == [25.280001, -0.31, 24.5]
    assert ranges.stations == {1: (-11.5, 21.95, 2.2), 7: (4.75, 2.34, 2.2)}


VARIANTS = {
    "header": lambda c: HEADERS[c] + c,
    "unknown header": lambda c: re.sub(r"[^,\n]+", "Spalte", HEADERS[c]) + c,
    "title": lambda c: "Walk 3, 2nd floor\n\n" + HEADERS[c] + c,
    "legacy code page": lambda c: ("Büro Süd\n" + c).encode("cp1252"),
    "Cyrillic code page": lambda c: ("Этаж 3\n" + c).encode("cp1251"),
    "BOM": lambda c: c.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda c: c.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda c: c.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda c: c.replace(",", "\t").replace(".", ","),
    "spaces": lambda c: c.replace(",", "   "),
    "padding": lambda c: c.replace(",", " ,  ").replace("\n", " \n"),
    "quotes": lambda c: each_row(c, lambda cells: [f'"{cell}"' for cell in cells]),
    "empty rows": lambda c: "\n" + c.replace("\n", "\n\n,,,,\n  \n"),
    "trailing delimiters": lambda c: c.replace("\n", ",\n"),
    "no last line end": lambda c: c.rstrip(),
    "gzip": lambda c: gzip.compress(c.encode()),
    "exponents": lambda c: each_row(c, lambda cells: [f"{Decimal(x):.18e}" for x in cells]),
    "joined files": lambda c: "".join(HEADERS[c] + line for line in c.splitlines(True)),
    "pandas": lambda c: (
        ",".join(["", *map(str, range(HEADERS[c].count(",") + 1))])
        + "".join(f"\n{i},{line}" for i, line in enumerate(c.splitlines()))
    ),
    "columns reversed": lambda c: each_row(HEADERS[c] + c, lambda cells: cells[::-1]),
    "a column of notes": lambda c: each_row(HEADERS[c] + c, lambda cells: [*cells, "a note"]),
}


@both_kinds
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_however_saved_reads_like_the_clean_one(read, clean, variant):
    expected, found = read(clean), read(VARIANTS[variant](clean))
    assert contents(found.measurements) == contents(expected.measurements)
    assert contents(found.truth) == contents(expected.truth)


@both_kinds
@pytest.mark.parametrize("unknown", [[], ["NaN"] * 3, ["0", "0.00", "0"], [""] * 3])
def test_truth_may_be_unknown(read, clean, unknown):
    at = 12 if clean == BROADCAST else 1
    found = read(each_row(clean, lambda cells: cells[:at] + unknown + cells[at + 3 :]))
    assert contents(found.measurements) == contents(read(clean).measurements)
    assert not found.truth.known.any()


def test_unix_seconds_keep_every_picosecond(read, tmp_path):
    def to_unix(cells):
        return [*cells[:10], *(str(Decimal(t) + 1_790_000_000) for t in cells[10:12]), *cells[12:]]

    content = each_row(BROADCAST, to_unix)
    rows, plain = read(content).measurements, read(BROADCAST).measurements
    assert (rows.toa_ps - rows.tod_ps).tolist() == (plain.toa_ps - plain.tod_ps).tolist()
    write_database(tmp_path / "out.csv", rows)
    assert "1790000010.000000000001,NaN,NaN,NaN" in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",3.1234567891,1.5,2.5,1.7", "", "line 2: the row has 11 columns, not 15"),
        ("10.125,1.5,2.75,1.7", "10.1", "line 4: the row has 12 columns, not 15"),
        ("10.125,", "10.125,4,", "line 4: the row has 16 columns"),
        ("3.1234567891", "3.12x", r"line 2: ToA \(column 12\) is '3.12x', which is not a number"),
        ("7,0,1,-1,0.5", "7,0,1,-1,oops", r"line 1: tx x \(column 5\) is 'oops'"),
        ("10.125", "NaN", "line 4: ToA .* not a number"),
        ("10.125", "", "line 4: ToA .* is missing"),
        ("10.125", "1e999", "line 4: ToA .* too large"),
        ("10.125", "9999999", "line 4: the ToA is over 46 days"),
        ("9,0,20", "9.5,0,20", "line 4: packet .* not a whole number"),
        ("9,0,20,-1,8.5", "9,0,20,-1,9.5", r"line 4: station 20 is at \(9.5.* line 2 put it at"),
        ("9,0,20,-1", "9,1,20,-1", "line 4: the type and the rx id disagree"),
        ("9,0,20,-1", "9,2,20,-1", "line 4: the type .* neither 0 nor 1"),
    ],
)
def test_a_bad_row_is_named_by_line_and_cause(read, old, new, message):
    with pytest.raises(InputError, match=f"walk.csv, {message}"):
        read(BROADCAST.replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "the file is empty"),
        (HEADERS[TWO_WAY], "line 1: there are no rows of numbers"),
        ("1,2.5,3.5,2.2\n2,1.5,3.5,2.2\n", "line 1: the rows have 4 columns"),
        ("row,time,x,y,z,sigma_x,sigma_y,sigma_z,rho_xy\n0,1,2,3,4,1,1,1,0\n", "a fixes CSV"),
        ('{"format": "log"}\n', "ftm normalise"),
        ("[[station]]\nid = 1\n", "--venue"),
        ("range,a,b,c,time,d,e,f,g\n" + TWO_WAY, "column 1 is headed 'range'"),
    ],
)
def test_a_file_of_another_kind_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_batches_count_rows_and_lines_through_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 500)
    (tmp_path / "f").write_text((TWO_WAY + "\n") * 30 + "1,2,3\n")
    rows = []
    with pytest.raises(InputError, match="line 121"):
        rows.extend(part.measurements.row for part in read_batches(tmp_path / "f"))
    assert len(rows) > 5
    assert np.concatenate(rows).tolist() == list(range(sum(map(len, rows))))


@given(
    st.lists(
        st.tuples(
            st.integers(-(10**18), 10**18),
            st.floats(-1e6, 1e6),
            st.integers(-(2**63), 2**63 - 1).filter(lambda station: station != -1),
        ),
        min_size=1,
        max_size=8,
    ).filter(lambda rows: abs(rows[0][0]) < 10**18),
)
def test_writing_and_reading_loses_no_digit(tmp_path_factory, rows):
    time_ps, range_m, station = map(np.array, zip(*rows, strict=True))
    stations = {int(i): (0.1 + 0.2, -1e-7, 2.2) for i in station}
    ranges = Ranges(
        row=np.arange(len(rows)),
        time_ps=time_ps,
        range_m=range_m,
        station=station,
        stations=stations,
    )
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    write_database(path, ranges)
    assert contents(read_database(path).measurements) == contents(ranges)


def test_long_decimals_round_as_python_rounds_them(read):
    random = np.random.default_rng(0)
    digits = [str(n) for n in random.integers(10**15, 10**18, 20_000)]
    cells = [f"{d[:k]}.{d[k:]}" for d, k in zip(digits, random.integers(0, 8, 20_000), strict=True)]
    cells.append("4.000000000000000444089209850062616169452667236328125")  # A tie.
    ranges = read("".join(f"1,{cell},0,0,2,1\n" for cell in cells)).measurements
    assert ranges.range_m.tolist() == [float(cell) for cell in cells]


@given(
    st.integers(0, len(BROADCAST)), st.integers(0, 5), st.text('0123456789,.;-e"\n \t', max_size=4)
)
def test_damage_gives_a_table_or_an_input_error(tmp_path_factory, at, cut, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(BROADCAST[:at] + junk + BROADCAST[at + cut :])
    try:
        rows = len(read_database(path).measurements)
    except InputError as error:
        rows = error.line
    assert 1 <= rows <= 8


@pytest.mark.parametrize("name", ["ctoa/RD.csv", "ftm/Office6_40MHz.csv"])
def test_public_files_survive_a_round_trip(public_data, tmp_path, name):
    recording = read_database(public_data / name)
    write_database(tmp_path / "out.csv", recording.measurements, recording.truth)
    original, copy = (
        np.loadtxt(p, delimiter=",") for p in (public_data / name, tmp_path / "out.csv")
    )
    assert np.array_equal(original, copy)
