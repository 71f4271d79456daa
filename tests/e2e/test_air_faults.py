"""The daemons come through each fault of the air, in both modes, at four times real time."""

import numpy as np
import pytest

from ftmd.testing import Lab
from tests.e2e import labs


@pytest.fixture(scope="module", params=["broadcast", "two-way"])
def lab(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    with Lab(folder, labs.room("ABCDE"), mode=request.param, speed=4) as lab:
        lab.wait_for_fix()
        yield lab


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "reset"},
        {"kind": "vanish", "clients": [0], "duration": 2},
        {"kind": "partition", "stations": [1, 2, 3], "duration": 3},
        {"kind": "coarse", "stations": [2], "duration": 3},
    ],
    ids=lambda fault: fault["kind"],
)
def test_tracking_recovers(lab, fault):
    lab.inject(**fault)
    lab.wait_for_fix(after_s=6)
    assert np.median([lab.error_m(lab.wait_for_fix()) for _ in range(3)]) < 4
    lab.wait_until(lambda: all(view.status.radio_up for view in labs.views(lab).values()))


def test_all_that_replays_to_the_live_fixes(lab, tmp_path):
    assert lab["client"].stop() == 0
    labs.assert_run_replays(lab, "000001", tmp_path)
    assert not any("Traceback" in process.output for process in lab.processes.values())
