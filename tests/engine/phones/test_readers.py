import json

import numpy as np
import pytest
from PIL import Image

from ftm_engine.errors import InputError
from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.formats.database import read_database
from ftm_engine.formats.floor_files import floor_beside, read_any_venue
from ftm_engine.formats.nmea_file import read_nmea
from ftm_engine.signals import Sensor
from ftm_engine.venue import Origin
from ftmd.messages import Fix
from ftmd.outputs.nmea import sentences

TABLE = """,X,Y,AP1 RTT(mm),AP7 RTT(mm),AP1 RSS(dBm),AP7 RSS(dBm),LOS APs
0,0.0,0.0,1758.0,100000.0,-49.0,-200.0,1 7
1,-2.0,1.5,-250.0,2495.0,-52.0,-68.0,
"""
TRACE = """#\tstartTime:1000000000000
1000000000000\tTYPE_WAYPOINT\t10.5\t20
1000000000500\tTYPE_ACCELEROMETER\t-0.5\t8.3E-4\t9.75\t2
1000000000600\tTYPE_BEACON\tanything
1000000001000\tTYPE_WIFI\t"Café 5G\t04:40:A9:a1:59:a0\t-55\t5220\t1000000000250
1000000001000\tTYPE_WIFI\t\t00:00:00:00:00:02\t-80\t2412\t1000000001000
1000000002500\tTYPE_GYROSCOPE\t1\t2\t3\t3
1000000002000\tTYPE_WAYPOINT\t14.5\t22
"""


@pytest.mark.parametrize(
    "saved",
    [
        TABLE,
        TABLE.replace("RSS(dBm)", "Rss （d Bm）").replace("1 7\n", "1 7\n,,,,,,,\n"),
        "".join(
            ",".join(line.split(",")[i] for i in (2, 1, 7, 3, 4, 5, 6, 0)) + "\n"
            for line in TABLE.splitlines()
        ),
        "Office\n\n" + TABLE.replace(",", ";").replace(".", ","),
        TABLE[1:].replace("\n", "\r\n"),
    ],
)
def test_a_table(read, saved):
    recording = read(saved, "utf-16")
    rows = recording.measurements
    assert (rows.kind, list(rows.access_points)) == ("fingerprint", ["AP1", "AP7"])
    np.testing.assert_allclose(rows.range_m, [[1.758, np.nan], [-0.25, 2.495]])
    np.testing.assert_array_equal(rows.rss_dbm, [[-49, np.nan], [-52, -68]])
    np.testing.assert_array_equal(recording.truth.position_m, [[0, 0, np.nan], [-2, 1.5, np.nan]])


def test_a_table_may_lack_truth_and_a_signal(read):
    recording = read("AP1 RTT(m),AP2 RTT(m)\n1.5,2\n")
    assert recording.measurements.range_m.tolist() == [[1.5, 2]]
    assert not recording.truth.known.any()


@pytest.mark.parametrize(
    "saved",
    [TRACE, TRACE.replace('"', "").replace("\t", ";").replace(".", ","), TRACE.replace("\t", " ")],
)
def test_a_trace(read, saved):
    recording = read(saved, "cp1252")
    walk = recording.measurements
    assert walk.row.tolist() == [1, 3, 4, 5]
    assert walk.sensor.tolist() == [
        Sensor.ACCELEROMETER,
        Sensor.WIFI,
        Sensor.WIFI,
        Sensor.GYROSCOPE,
    ]
    assert walk.values.tolist() == [
        [-0.5, 0.00083, 9.75],
        [-55, 5220, 0.75],
        [-80, 2412, 0],
        [1, 2, 3],
    ]
    assert walk.bssid.tolist() == [0, 0x0440A9A159A0, 2, 0]
    assert walk.ends_scan.tolist() == [False, False, True, False]
    assert (walk.client_origin_s + walk.time_ps / 1e12 - 1e9).tolist() == [0.5, 1, 1, 2.5]
    np.testing.assert_array_equal(recording.truth.position_m[:, 0], [11.5, 12.5, 12.5, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("2495.0", "far"), "line 3: AP7 RTT .column 5. is 'far'"),
        (TABLE.replace("-52.0", "52"), "line 3: an RSS is not in dBm"),
        (TABLE.replace("AP7 RTT(mm)", "AP7 RTT(ns)"), "line 1: .*unknown unit"),
        (TABLE.replace("AP7 RSS", "AP1 RSS"), "two columns are named"),
        ("X,Y,A_RSS,B_RSS\n", "has no rows"),
        (TRACE.replace("9.75", "nan"), "line 3: a value is not finite"),
        (TRACE.replace("\t9.75\t2", ""), "line 3: z .column 5. is missing"),
        (TRACE.replace("00:00:00:00:00:02", "?"), "line 6: the Wi-Fi record"),
        (TRACE.replace("1000000002500", "1000"), "line 7: the time is weeks off"),
        (TRACE.replace("1000000002500", "1.00000E+12"), "line 7: .*Unix milliseconds"),
        (TRACE.replace("TYPE_ACC", "ACC"), "line 3: the line is not a record"),
        (
            TRACE.replace("00\tTYPE_ACC", "O0\tTYPE_ACC").replace(
                "TYPE_WAYPOINT\t10", "TYPE_X\t10"
            ),
            "line 3: the time",
        ),
        ("1000\tTYPE_WAYPOINT\t1\t2\n", "no sensor sample"),
    ],
)
def test_bad_files(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_table_is_not_taken_for_a_database(tmp_path):
    (tmp_path / "t.csv").write_text(TABLE)
    with pytest.raises(InputError, match="a fingerprint recording, not a database"):
        read_database(tmp_path / "t.csv")


@pytest.mark.parametrize("longitude", [-70.6, 179.9999])
def test_nmea_undoes_what_the_nodes_send(tmp_path, caplog, longitude):
    origin = Origin(latitude=-33.4, longitude=longitude, bearing=40)
    midnight_s, places = 1_700_006_400, [(3.0, -4.0), (900.0, 700.0), (5.0, 5.0)]
    states = "tracking", "tracking", "coasting"
    log = b"".join(
        sentences(Fix("a", midnight_s - 1 + 2 * k, x, y, 0, 3, 3, 1, 0, state), origin)
        for k, ((x, y), state) in enumerate(zip(places, states, strict=True))
    )
    (tmp_path / "log").write_bytes(log + log.splitlines()[0].replace(b",S,", b",N,"))
    fixes = read_nmea(tmp_path / "log", origin)
    assert fixes.time_s.tolist() == [midnight_s - 1, midnight_s + 1]
    assert fixes.position_m == pytest.approx(np.array(places[:2]), abs=0.01)
    assert fixes.sigma_m == pytest.approx([3, 3])
    assert "1 damaged sentences, the first in line 10" in caplog.text
    with pytest.raises(InputError, match="km from the venue"):
        read_nmea(tmp_path / "log", Origin(latitude=0, longitude=0))


def test_floor_files(tmp_path):
    def box(x0, y0, x1, y1):
        ring = [[120 + x / 1e5, 30 + y / 1e5] for x, y in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))]
        return {"geometry": {"type": "Polygon", "coordinates": [ring]}}

    (tmp_path / "floor_info.json").write_text('{"map_info": {"height": 20, "width": 40}}')
    Image.new("L", (8, 4)).save(tmp_path / "floor_image.png")
    shapes = tmp_path / "geojson_map.json"
    shapes.write_text(json.dumps({"features": [box(0, 0, 30, 15), box(0, 0, 40, 20)]}))
    assert floor_beside(tmp_path / "traces" / "walk.txt") == tmp_path
    venue = read_any_venue(tmp_path)
    plan = extract_floor_plan(venue.map)
    assert plan.inside.sum() * plan.cell_m**2 == pytest.approx(800 - 450, rel=0.05)
    assert plan.outside_m[int(10 / plan.cell_m), int(10 / plan.cell_m)] == pytest.approx(5, abs=0.3)
    shapes.write_text('{"features": [{"geometry": {"type": "Polygon", "coordinates": [[1]]}}]}')
    with pytest.raises(InputError, match="not a GeoJSON collection"):
        extract_floor_plan(venue.map)
    (tmp_path / "floor_info.json").write_text('{"map_info": {"height": 0, "width": 40}}')
    with pytest.raises(InputError, match="positive width and height"):
        read_any_venue(tmp_path)
