import json

import pytest

from ftm_tools.benchmarks.figures import Figure, show


@pytest.mark.parametrize(
    ("fields", "met"),
    [
        ({"peer": "other", "peer_value": 2, "at_least": 6}, False),
        ({"peer": "other", "peer_value": 2, "at_most": 6}, True),
        ({"at_least": 6}, True),
        ({"at_most": 6}, False),
        ({}, None),
    ],
)
def test_a_target_judges_the_ratio_if_there_is_a_peer(capsys, fields, met):
    figure = Figure(name="[bold]rows", value=10, unit="/s", **fields)
    show([figure], as_json=True)
    assert json.loads(capsys.readouterr().out)[0]["met"] is met
    show([figure], as_json=False)
    table = capsys.readouterr().out
    assert "[bold]rows" in table
    assert ("MISSED" in table) == (met is False)
