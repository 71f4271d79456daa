import re

import ftm_engine
from tests.released.surface import DOCS, breaks, current, pinned, public_names


def test_nothing_released_is_broken_and_nothing_is_public_by_accident():
    now = current()
    assert list(breaks(pinned(), now)) == []
    assert now == pinned(), "if the additions are meant, run python -m tests.released.surface"


def test_each_kind_of_break_is_seen():
    old = {"f": ["0:a!", "1:b", "c!"], "g": []}
    assert list(breaks(old, {"f": ["0:a!", "1:b", "2:d", "c"], "g": [], "h": ["e!"]})) == []
    assert list(breaks(old, {"f": ["0:a!", "2:b", "c!", "d!"]})) == [
        *("f lost 1:b", "f now needs d!", "g is gone")
    ]


def test_the_docs_list_what_is_exported_and_import_nothing_else():
    public = {tuple(thing.rsplit(".", 1)) for thing in pinned() if re.fullmatch(r"[\w.]+", thing)}
    assert {name for module, name in public_names() if module == "ftm_engine"} == {
        *ftm_engine.__all__
    }
    for page in DOCS.glob("*.md"):
        for module, names in re.findall(r"^from (ftm\S*) import (.*)", page.read_text(), re.M):
            assert {(module, name) for name in names.split(", ")} <= public, page.name
