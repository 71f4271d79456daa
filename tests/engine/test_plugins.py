"""Other packages' methods, from a distribution laid out as an installer leaves it."""

import sys

import pytest

from ftm_engine.trackers.registry import METHODS, all_methods, why_unfit

MODULE = """
import numpy as np
from ftm_engine import Fixes
from ftm_engine.trackers.registry import Method

METHOD = Method("always at (7, 8)", {"fingerprint": "acme_methods:Still"})
HOLLOW = Method("its class is gone", {"fingerprint": "acme_methods:Gone"})


class Still:
    def __init__(self, options):
        pass

    def update(self, batch):
        estimates = np.tile([7.0, 8, 0, 1, 1, 1, 0, 1], (len(batch), 1))
        return Fixes.from_estimates(batch.row, batch.time_ps, estimates)

    def finish(self):
        return Fixes.empty()
"""
ENTRY_POINTS = """[ftmstack.methods]
still = acme_methods:METHOD
hollow = acme_methods:HOLLOW
broken = acme_broken:METHOD
no-method = acme_methods:Still
ekf = acme_methods:METHOD
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    (info := tmp_path / "acme-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    (tmp_path / "acme_methods.py").write_text(MODULE)
    (tmp_path / "acme_broken.py").write_text("1 / 0")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("acme_methods", None)


def test_listing_imports_nothing(ftm):
    assert ["still", "from", "acme"] in [
        line.split() for line in ftm("locate", "--help").stdout.splitlines()
    ]
    assert "acme_methods" not in sys.modules


def test_locate_runs_it_and_says_why_it_cannot_run_another(ftm, tmp_path):
    (table := tmp_path / "table.csv").write_text("X,Y,A RSS\n1,2,-50\n")
    assert "\n0,0.0,7.00000,8.00000," in ftm("locate", table, "--method", "still").stdout
    result = ftm("locate", table, "--method", "broken")
    assert result.exit_code
    assert "broken cannot be loaded (ZeroDivisionError" in result.stderr


def test_broken_ones_only_warn(caplog):
    methods = all_methods()
    assert methods.keys() - METHODS.keys() == {"still", "hollow"}
    assert methods["ekf"] is METHODS["ekf"]
    for words in (
        "broken cannot be loaded",
        "is not a Method",
        "acme cannot replace the method ekf",
    ):
        assert words in caplog.text
    assert "hollow cannot be loaded (AttributeError" in why_unfit("fingerprint", "hollow")
    assert why_unfit("fingerprint", "still") is None
