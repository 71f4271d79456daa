import json

import pytest

from ftm_engine.errors import FtmError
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


def test_a_bare_bench_leaves_out_slow_ones_and_survives_a_failure(ftm, monkeypatch):
    def figures(benchmark):
        if benchmark.name == "decode":
            raise FtmError("this needs scapy.")
        yield Figure(name=benchmark.name, value=1, unit="s")

    monkeypatch.setattr("ftm_tools.commands.bench.Benchmark.figures", figures)
    result = ftm("bench", "--json")
    ran = {figure["name"] for figure in json.loads(result.stdout)}
    assert {"broadcast", "locate", "two-way"} <= ran
    assert not {"soak", "tags", "accuracy"} & ran
    assert result.exit_code == 1
    assert "decode: this needs scapy." in result.stderr
