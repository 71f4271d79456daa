import gzip

import pytest

from ftm_engine.errors import InputError
from ftm_engine.formats import text
from ftm_engine.formats.delimited import read_rows
from ftm_engine.formats.text import read_lines, read_text

LINES = ["Büro 3 – süd", "1,2.5", "", "3,4"]


def numbered(lines):
    return [(number, line) for number, line in enumerate(lines, 1) if line]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_way_of_saving_gives_the_same_lines(tmp_path, end, encoding, pack):
    lines = LINES if encoding[-2:] not in ("le", "be") else LINES[1:]
    (tmp_path / "f").write_bytes(pack(end.join(lines).encode(encoding)))
    assert list(read_lines(tmp_path / "f")) == numbered(lines)


@pytest.mark.parametrize("size", range(2, 9))
def test_line_ends_and_characters_may_straddle_blocks(tmp_path, monkeypatch, size):
    monkeypatch.setattr(text, "_CHUNK_BYTES", size)
    (tmp_path / "f").write_bytes("\r\n".join([*LINES, ""]).encode())
    assert list(read_lines(tmp_path / "f")) == numbered(LINES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a\n" + b"x" * (3 << 20), "line 2: the line is longer than the limit"),
        (gzip.compress(b"1,2,3\n" * 1000)[:-12], "damaged or cut short"),
        (b"PK\x03\x04 sheet", "spreadsheet"),
        (b"\x7fELF\x02\x01\x01\x00\x00", "binary file"),
    ],
    ids=["long line", "cut gzip", "xlsx", "program"],
)
def test_what_is_not_text_is_named(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=message):
        list(read_lines(tmp_path / "f"))


def test_a_gzip_bomb_is_refused(tmp_path):
    (tmp_path / "f").write_bytes(gzip.compress(b"\n" * (16 << 20)) * 64)
    with pytest.raises(InputError, match="unpacks to over 200 times"):
        sum(1 for _ in text.read_chunks(tmp_path / "f"))


def test_a_small_file_has_a_size_limit(tmp_path):
    (tmp_path / "f").write_text("abc\n" * 100)
    with pytest.raises(InputError, match="larger than the limit of 100 bytes"):
        read_text(tmp_path / "f", 100)


@pytest.mark.parametrize(
    "content",
    [
        "name,x\nhall,1.5\nlab,-2.25\n",
        "name;x\nhall;1,5\nlab;−2,25\n",
        "sep=;\nname;x\n;\nhall;1.5\nlab;-2.25\n",
        "name\tx\nhall\t1,5\nlab\t-2,25\n",
        '"name","x"\n"hall","1,5"\n"lab","-2,25"\n',
        "name   x\nhall  1.5\n lab -225e-2\n",
    ],
)
def test_small_tables_read_alike_in_any_dialect(tmp_path, content):
    (tmp_path / "f").write_text(content)
    header, *rows = read_rows(tmp_path / "f")
    assert header.cells == ["name", "x"]
    assert [(row.cells[0], row.number(1, "x")) for row in rows] == [("hall", 1.5), ("lab", -2.25)]
