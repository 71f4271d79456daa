import itertools

import numpy as np
import pytest

from ftm_engine.fixes import Fixes
from ftm_engine.formats.inputs import read_input
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import locate


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """read(text): the recording of a file with this text."""
    folder, numbers = tmp_path_factory.mktemp("inputs"), itertools.count()

    def read(text, encoding="utf-8"):
        path = folder / f"{next(numbers)}.txt"
        path.write_bytes(text.encode(encoding))
        return read_input(path)

    return read


@pytest.fixture(scope="session")
def streams_alike():
    """Checks that a method's fixes are the same however the rows are cut, and so are causal."""

    def check(rows, method, options):
        whole, tracker = locate(rows, method, options), make_tracker(rows.kind, method, options)
        cuts = [0, 0, 1, *np.sort(np.random.default_rng(0).integers(1, len(rows), 60)), len(rows)]
        if rows.kind == "phone":  # Within each scan, too.
            cuts = sorted([*cuts, *(np.flatnonzero(rows.ends_scan) - 3)])
        parts = [tracker.update(rows[a:b]) for a, b in itertools.pairwise(cuts)]
        pieces = Fixes.concatenate([*parts, tracker.finish()])
        assert len(whole)
        assert pieces.row.tolist() == whole.row.tolist()
        assert pieces.position_m == pytest.approx(whole.position_m, abs=1e-6)
        assert pieces.sigma_m == pytest.approx(whole.sigma_m, abs=1e-6)

    return check
