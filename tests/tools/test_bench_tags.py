import dataclasses
import json

from ftm_engine.formats.database import read_database
from ftm_engine.tags.reciprocity import track_as_tag


def test_each_real_station_is_found_as_a_tag(ftm, public_data):
    lines = json.loads(ftm("bench", "reciprocity", public_data / "ctoa/RD.csv", "--json").stdout)
    worst_m = {1: 2.8, 2: 7.5, 3: 1.8, 4: 4.0, 5: 2.1, 6: 1.0}
    assert [line["station"] for line in lines] == list(worst_m)
    for line in lines:
        assert line["fixes"] > 750
        assert line["error_p50_m"] < worst_m[line["station"]]
    assert sum(line["inside_ellipse_95"] > 0.8 for line in lines) >= 5


def test_reciprocity_uses_neither_the_place_nor_the_clock_of_the_tag(public_data):
    rows = read_database(public_data / "ctoa/RD.csv").measurements[:2000]
    changed = dataclasses.replace(
        rows,
        stations={**rows.stations, 5: (90.0, 90.0, 9.0)},
        toa_ps=rows.toa_ps * (rows.rx != 5),
        tod_ps=rows.tod_ps + (rows.tx == 5) * (rows.tod_ps // 10**9 * 1000),
    )
    fixes = [track_as_tag(r, 5)[["x_m", "y_m"]].tolist() for r in (rows, changed)]
    assert fixes[0] == fixes[1] != []


def test_the_benchmark_follows_every_packet_into_the_store(ftm):
    result = json.loads(ftm("bench", "tags", "--tags", 50, "--duration", 1, "--json").stdout)
    assert (result["fixes"], result["lost"], result["duplicated"]) == (100, 0, 0)
    assert result["error_p50_m"] < 2
    assert min(result[key] for key in ("realtime_factor", "latency_p99_ms", "memory_mb")) > 0
