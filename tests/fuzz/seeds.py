"""Where fuzzing starts: small inputs, written by the product wherever it writes that format."""

import functools
import gzip
import io
import json
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
from PIL import Image

from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.frames.beacon import encode_beacon
from ftm_capture.lci import Lci, encode_lci
from ftm_capture.radio import Beacon
from ftm_capture.rawlog import Header
from ftm_capture.records import to_line
from ftm_engine.formats.database import database_text
from ftm_engine.formats.fixes_file import HEADER, fixes_text
from ftm_engine.formats.toml_file import toml_text
from ftm_engine.sim import Scenario, simulate
from ftm_engine.sim.crowd import Crowd
from ftm_engine.survey.file import write_survey
from ftm_engine.survey.learn import learn_survey
from ftm_engine.tracking import locate
from ftm_engine.units import CLIENT
from ftm_engine.venue import Venue
from ftmd.hub.config import HubConfig
from ftmd.node.config import CstaConfig
from ftmd.outputs.nmea import sentences
from ftmd.testing.stations import events_of
from tests.capture import air, fake_iw, test_import_apps, test_pcap
from tests.capture.made_up_air import Air
from tests.capture.real_kernel import RECORDED
from tests.engine.phones import synthetic
from tests.ftmd.hubs import a_fix, a_report

MACS = [f"02:00:00:00:00:{i:02x}" for i in (1, 2, 10, 11)]
VENUE = Venue.model_validate(
    {
        "name": "Café",
        "client_height": 1.4,
        "origin": {"latitude": 48.1, "longitude": 11.6, "bearing": 20},
        "zone": [{"name": "door", "corners": [[0, 0], [5, 0], [5, 5]]}],
        "station": [
            {"id": i + 1, "mac": mac, "position": [i % 2 * 10.5, i // 2 * 10.5, 2.2]}
            | {"frequency": 5180, "width": 80, "calibration": [{"offset": 0.25}]}
            for i, mac in enumerate(MACS)
        ],
    }
)


@functools.cache
def walk(kind, duration_s=3):
    settings = {"venue": VENUE, "schedule": {"beacon_hz": 2}}
    return simulate(Scenario(kind=kind, duration=duration_s, **settings))


def database(kind):
    return [database_text(walk(kind).measurements, walk(kind).truth)]


def fixes():
    return [HEADER + fixes_text(locate(walk("two-way").measurements))]


def _log(node, events):
    return msgspec.json.encode(Header(node=node)) + b"\n" + b"".join(map(to_line, events))


def raw_logs():
    ranges = [
        RangeResult(10**18 + i * 10**8, mac, RangeStatus.SUCCESS, 7.25 + i / 8, 0.5, -50.0)
        for i, mac in enumerate(MACS * 2)
    ]
    return [_log(CLIENT, Air(seconds=1, relay=True).logs[CLIENT]), _log(CLIENT, ranges)]


def iw():
    def rounds(dialect, prefix):
        return "".join(
            f"{prefix}{i}\n" + fake_iw.printed(dialect, mac, 3.5 * i or None, 10**9 * i, lci=b"ab")
            for i, mac in enumerate(MACS)
        )

    texts = [rounds("mainline", "170000000"), rounds("intel", "2024-05-31T14:00:0")]
    return [text.encode() for text in (*texts, rounds("variances", "Fri May 31 14:00:0"))]


def esp_idf():
    return [test_import_apps.ESP.encode(), test_import_apps.TABLE.encode()]


def android():
    return [test_import_apps.SCAN.encode(), test_import_apps.FIELDS.encode()]


def beacons():
    own = [event for event in Air(seconds=1).logs[1] if hasattr(event, "packet")][:4]
    station = air.beacon(boot=own[0].packet.boot, report=own)
    tag = Beacon(station.packet, None, 1.0, tag="pallet-7")
    return [encode_beacon(beacon, key) for beacon in (station, tag) for key in (None, air.KEY)]


def frames():
    sniffed = test_pcap.ftm_frame(2, 1, 12345, 9)
    return [air.stamped(77, accuracy=3) + air.frame(), air.tsft(5) + sniffed, air.SENT + sniffed]


def captures():
    sniffed = [test_pcap.ftm_frame(1), test_pcap.ftm_frame(2, 1, 12345)]
    bodies = [*sniffed, air.frame()[:24] + beacons()[0]]
    packets = [(10**18 + n, air.stamped(n) + body) for n, body in enumerate(bodies)]
    return [air.pcap(packets), test_pcap.pcapng(packets), gzip.compress(air.pcap(packets), mtime=0)]


def pipe_lines():
    frame = {"type": "frame", "body": beacons()[0].hex(), "toa_ps": 5000, "rssi_dbm": -50}
    hello = {"type": "hello", "version": 1, "resolution_ps": 100, "wrap_ps": 2**48}
    start = "".join(json.dumps(line) + "\n" for line in (hello, frame)).encode()
    return [start + b"".join(log.splitlines(keepends=True)[1:8]) for log in raw_logs()]


def lci():
    return [encode_lci(Lci(48.1, -11.6, 520.0, None, 1e-5, 1e-5, 2.0))]


def netlink():
    """What Linux 6.12 sent: the longest datagram of each command."""
    datagrams = sorted(
        (
            bytes.fromhex(reply)
            for name in ("ranging", "scan")
            for socket in json.loads(gzip.decompress((RECORDED / f"{name}.json.gz").read_bytes()))
            for _, *replies in socket
            for reply in replies
        ),
        key=len,
    )
    return list({(datagram[4], datagram[16]): datagram for datagram in datagrams}.values())


def _toml(model, **tables):
    return [toml_text(model.model_validate(tables)).encode()]


def venue():
    plan = {"image": "floor.png", "x": [-1, 12], "y": [-1, 12]}
    return _toml(Venue, **VENUE.model_dump(by_alias=True) | {"map": plan})


def scenario():
    settings = {"seed": 2, "duration": 2.5, "venue": VENUE, "clocks": {"limit_ppm": 20}}
    settings |= {"walk": {"speed_m_s": 1.25, "route": [[1, 1], [8, 3]]}}
    settings |= {"schedule": {"beacon_hz": 0.2, "neighbours": 2, "slot_s": 0.5, "peers": 3}}
    return [*_toml(Scenario, **settings), *_toml(Scenario, **settings, kind="two-way")]


def campaign():
    return [b'scenario = "scenario.toml"\nseeds = 2\n\n[vary]\nwalk.speed_m_s = [0.5, 1.5]\n']


def node():
    outputs = [{"type": "nmea", "port": 10111}, {"type": "geojson", "path": "a.json", "trail": 5.5}]
    settings = {"venue": "venue.toml", "radio": {"backend": "mock", "frequency": 5180}}
    settings |= {"tracking": {"method": "kalman", "start": [1, 2, 3.5]}, "log": {"quota_mb": 9.5}}
    return _toml(CstaConfig, **settings, name="Café", output=outputs)


def hub_config():
    return _toml(HubConfig, port=8471, more_venues=["café.toml"], keep_days=1.5, venue="a.toml")


@functools.cache
def survey():
    with tempfile.TemporaryDirectory() as folder:
        write_survey(path := Path(folder, "survey"), learn_survey([walk("two-way", 40)], 1.4))
        return [path.read_bytes()]


def images():
    picture = Image.fromarray(np.arange(768, dtype=np.uint8).reshape(16, 16, 3))
    files = {kind: io.BytesIO() for kind in ("png", "jpeg", "gif", "bmp", "tiff", "webp")}
    for kind, file in files.items():
        picture.save(file, kind)
    return [file.getvalue() for file in files.values()]


def trajectories():
    poses = [(1700000000.25 + i, 1.5 * i, 2.25, 1.4) for i in range(4)]
    tum = "".join(f"{t} {x} {y} {z} 0 0 0 1\n" for t, x, y, z in poses)
    table = "".join(
        f"2024-05-31T14:00:0{i}+02:00,{x},{y}\n" for i, (_, x, y, _) in enumerate(poses)
    )
    return [f"# time x y z qx qy qz qw\n{tum}".encode(), f"time,x [cm],y [cm]\n{table}".encode()]


def points():
    return [b"x,y,z\n1.5,2.25,2.5\n8.25,3.5,2.5\n4.5,7.75,1.25\n"]


def station_distances():
    return [b"from,to,range\n1,2,10.52\n1,3,10.25\n2,3,14.75\n3,4,10.5\n"]


def fingerprint_table():
    return [synthetic.table_text([(1, 2), (4, 5)], repeats=2).encode()]


def phone_walk():
    lines = synthetic.walk_text([(0, 0), (3, 0)]).splitlines(keepends=True)
    rare = [line for line in lines if "WIFI" in line or "WAYPOINT" in line]
    return ["".join(lines[1:41] + rare).encode()]


def nmea():
    whole = b"".join(sentences(a_fix(1.7e9 + i, x=i), VENUE.origin) for i in range(2))
    return [whole, b"".join(line[:-3] + b"\n" for line in whole.splitlines())]  # With no checksums.


@functools.cache
def tag_reports():
    crowd = Crowd(Scenario(venue=VENUE), 2)
    return [report for second in range(5) for report in crowd.reports(second)]


def tag_log():
    return [_log(1, [event for report in tag_reports()[8::4] for event in events_of(report)])]


def requests():
    """A line of the method and the path, then the body."""
    report = a_report(status={"station": 1, "venue": VENUE.name}, fixes=[a_fix(time.time())])
    report["logs"] = [{"file": "log", "digest": "0" * 16}]
    asked = {
        "POST reports": report,
        "POST session": {"token": "abc"},
        "POST recordings": {"name": "walk"},
        "POST recordings/1/waypoints": {"key": "a", "x": 1.5, "y": 2, "age_s": 0},
        "PUT recordings/1/point": {"x": 1.5, "y": 2, "z": 1, "client": "phone"},
        "PUT tags/tag-0": {"name": "pallet"},
        "POST venue/export": {"venue": VENUE.model_dump(mode="json", by_alias=True)},
    }
    lines = [line.encode() + b"\n" + msgspec.json.encode(body) for line, body in asked.items()]
    upload = b"POST uploads?node=n&digest=0000000000000000&offset=0&file=NEW\n"
    lines += [upload + log for log in (*tag_log(), _log(1, Air(seconds=1).logs[1]))]
    paths = "positions nodes stations?floor=0 venue venues zones recordings recordings/1/replay "
    paths += "clients/phone/trail?start=0&stop=1.5 tags?q=t&limit=5&zone=door&idle=false&after=a "
    paths += "tag-map?x0=0&y0=0&x1=9.5&y1=9.5&cells=4 tags/tag-0/history?start=1&stop=9&limit=5 "
    paths += "zone-events?after=0&limit=5&floor=0"
    return lines + [f"GET {path}\n".encode() for path in paths.split()]
