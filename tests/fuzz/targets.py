"""Each parser, with what comes after it. Anything but the product's own error is a finding."""

import contextlib
import functools
import io
import itertools
import logging
import re
import struct
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from ftm_capture.backends.nl80211 import link, messages, pmsr, scan
from ftm_capture.backends.pipe import PipeRadio
from ftm_capture.frames.beacon import BeaconDecoder
from ftm_capture.frames.ftm import read_ftm
from ftm_capture.frames.mac import read_action
from ftm_capture.frames.radiotap import host_stamp, read_radiotap
from ftm_capture.lci import decode_lci, encode_lci
from ftm_capture.normalise import Normaliser, normalise_logs
from ftm_capture.radio import RadioConfig
from ftm_capture.rawlog import read_log
from ftm_capture.records import from_line, to_line
from ftm_engine.anchors.links_file import read_link_ranges
from ftm_engine.errors import FtmError
from ftm_engine.floorplan.image import read_image
from ftm_engine.formats.database import database_text
from ftm_engine.formats.fixes_file import fixes_text, read_fixes
from ftm_engine.formats.inputs import read_input
from ftm_engine.formats.nmea_file import read_nmea
from ftm_engine.formats.toml_file import toml_text
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.metrics import evaluate
from ftm_engine.planning.spots_file import read_spots
from ftm_engine.sim import read_scenario, stream
from ftm_engine.survey.file import read_survey
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.pipeline import Pipeline
from ftm_engine.tags.reports import Report
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate
from ftm_engine.venue import Venue
from ftm_tools.campaign.definition import read_runs
from ftmd.dataset.track_file import read_plan, read_trajectory
from ftmd.hub.config import load_config
from ftmd.node.config import CstaConfig, read_config
from ftmd.tags.reporting import report_of
from tests.capture.air import KEY
from tests.ftmd.hubs import ask, running_hub
from tests.fuzz import seeds
from tests.fuzz.seeds import VENUE


class Target(NamedTuple):
    read: Callable
    """Takes the path of a file that holds the input."""
    seeds: Callable[[], list[bytes]]


def read(name, data, folder):
    """What the target makes of these bytes. A warning from numpy raises, as a user would see it."""
    (path := folder / "input").write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return TARGETS[name].read(path)


def check(name, data, folder):
    """Raise for a finding. The commands print both of these errors as one line."""
    with contextlib.suppress(FtmError, OSError):
        read(name, data, folder)


def _finite(*arrays):
    assert all(np.isfinite(array).all() for array in arrays), "a result is not finite"
    return arrays


def _track(rows, method=None, **options):
    fixes = locate(rows, method, Options(**options))
    _finite(fixes.position_m[:, :2], fixes.sigma_m[:, :2], fixes.rho_xy)
    assert b"NaN" not in fixes_text(fixes) or rows.kind == "phone", "a fix is written as NaN"
    return fixes


def _recording(path):
    rows = read_input(path).measurements
    if rows.kind == "fingerprint":
        return rows
    if rows.kind == "phone":
        return rows, _track(rows, "dead-reckoning", start_m=(0, 0, 0))
    return _track(rows), _track(rows, smooth=True)


def _fixes(path):
    fixes = read_fixes(path)
    return fixes_text(fixes), evaluate(fixes, seeds.walk("two-way"))


def _log(path):
    normalised = normalise_logs([path], VENUE)
    normalised.report.warnings()
    return database_text(normalised.measurements), normalised.host_ns


def _logged(events):
    """A node logs whatever its radio gives, and a client normalises it."""
    for event in events:
        from_line(to_line(event))
    for kind in ("broadcast", "two-way"):
        (normaliser := Normaliser(VENUE, kind)).feed(events)
        normaliser.finish()
    return events


def _pipe(path):
    events = []
    with (
        contextlib.closing(PipeRadio(RadioConfig(device=str(path)))) as radio,
        contextlib.suppress(EOFError),
    ):
        while True:
            events += radio.poll(0)
    return _logged(events)


def _beacon(path):
    decoders = BeaconDecoder(), BeaconDecoder(2), BeaconDecoder(2, key=KEY)
    body = path.read_bytes()
    return _logged([e for d in decoders * 2 for e in d.decode(body, 10**18, host_stamp(7), -50.0)])


def _frame(path):
    reception = read_radiotap(path.read_bytes())
    action = reception and read_action(reception.frame)
    return action and read_ftm(action.body)


def _lci(path):
    place = decode_lci(path.read_bytes())
    return place and encode_lci(place)


def _netlink(path):
    found = []
    for kind, flags, _, message in link._split(path.read_bytes()):
        try:  # What the link catches.
            if kind in (link._ERROR, link._DONE):
                found.append(link._acknowledgement("fuzz", kind, flags, message))
                continue
            if kind == link._CONTROL_FAMILY:
                found.append(messages.decode(messages.CONTROL, message))
                continue
            messages.decode_frame(message)
            found.append(attributes := messages.decode(messages.NL80211, message))
        except (ValueError, struct.error, FtmError):
            continue
        for peer in attributes.get("PEER_MEASUREMENTS", {}).get("PEERS", []):
            _logged([pmsr.peer_result(peer, 10**18)])
        if attributes.get("BSS", {}).keys() >= {"BSSID", "FREQUENCY"}:
            scan._access_point(attributes["BSS"])
    return found


def _venue(path):
    venue = read_venue(path)
    assert Venue.model_validate(venue.model_dump(by_alias=True)) == venue
    if venue.map:
        with contextlib.suppress(FileNotFoundError):
            read_image(venue.map.image)
    return toml_text(venue)


def _scenario(path):
    scenario = read_scenario(path)
    return scenario, _finite(next(stream(scenario)).truth.position_m)


def _campaign(path):
    path.with_name("scenario.toml").write_bytes(seeds.scenario()[0])
    return read_runs(path)


def _survey(path):
    return _track(seeds.walk("two-way").measurements, survey=read_survey(path))


def _arrays():
    with zipfile.ZipFile(io.BytesIO(seeds.survey()[0])) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _survey_array(path):
    """A name and its array. A zip's checksums would stop almost every change to the whole file."""
    changed, _, array = path.read_bytes().partition(b"\n")
    with zipfile.ZipFile(path, "w") as archive:
        for name, usual in _arrays().items():
            archive.writestr(name, array if name.encode() == changed else usual)
    return _survey(path)


def _tags(reports):
    """In place of one of a station's later reports, when the filters are under way."""
    usual = seeds.tag_reports()
    fixes, _ = Pipeline(Layout([VENUE])).feed([*usual[:8], *reports, *usual[9:]], finish=True)
    return _finite(fixes["x_m"], fixes["y_m"], fixes["sigma_x_m"], fixes["sigma_y_m"])


def _tag_log(path):
    report = report_of(list(read_log(path)), 1, 0.0, Counter())
    return _tags([Report.from_bytes(report.to_bytes())] if report else [])


class _Faults(logging.Handler):
    """What the hub has logged with a traceback, from a route or from its background."""

    def __init__(self):
        super().__init__()
        self.errors = []

    def emit(self, record):
        self.errors += record.exc_info[1:2] if record.exc_info else []


servers = contextlib.ExitStack()
"""Whoever has used the target `hub` closes this."""
_numbers = itertools.count()


@functools.cache
def _hub(folder):
    (folder / "venue.toml").write_text(toml_text(VENUE))
    logging.getLogger("ftmd").addHandler(faults := _Faults())
    servers.callback(logging.getLogger("ftmd").removeHandler, faults)
    settings = {"venue": folder / "venue.toml", "requests_per_s": 1e6}
    return servers.enter_context(running_hub(folder, **settings)).url, faults.errors


def _request(path):
    url, errors = _hub(path.parent)
    line, _, body = path.read_bytes().partition(b"\n")
    if not (asked := re.fullmatch(rb"(GET|PUT|POST|DELETE) (?!.*stream)(.{0,2000})", line)):
        return None
    route = quote(asked[2].replace(b"NEW", b"%d" % next(_numbers)), safe="/?&=%+")
    kind = "application/x-ndjson" if route.startswith("uploads") else "application/json"
    answer = ask(url, f"/api/v1/{route}", body or None, asked[1].decode(), Content_Type=kind)
    if errors:
        raise errors.pop()
    assert answer.status != 500, answer.data
    return answer.status < 400 or answer.status == 404


def _trajectory(path):
    track = read_trajectory(path)
    return track, _finite(track.time_s)


def _nmea(path):
    fixes = read_nmea(path, VENUE.origin)
    return _finite(fixes.time_s, fixes.position_m, fixes.sigma_m)


TARGETS = {
    "broadcast-csv": Target(_recording, partial(seeds.database, "broadcast")),
    "two-way-csv": Target(_recording, partial(seeds.database, "two-way")),
    "fixes": Target(_fixes, seeds.fixes),
    "fingerprints": Target(_recording, seeds.fingerprint_table),
    "phone-walk": Target(_recording, seeds.phone_walk),
    "nmea": Target(_nmea, seeds.nmea),
    "trajectory": Target(_trajectory, seeds.trajectories),
    "points": Target(lambda path: (read_spots(path, 2.0), read_plan(path)), seeds.points),
    "distances": Target(lambda path: list(read_link_ranges(path, VENUE)), seeds.station_distances),
    "raw-log": Target(_log, seeds.raw_logs),
    "iw": Target(_log, seeds.iw),
    "esp-idf": Target(_log, seeds.esp_idf),
    "android": Target(_log, seeds.android),
    "pcap": Target(_log, seeds.captures),
    "pipe": Target(_pipe, seeds.pipe_lines),
    "beacon": Target(_beacon, seeds.beacons),
    "frame": Target(_frame, seeds.frames),
    "lci": Target(_lci, seeds.lci),
    "netlink": Target(_netlink, seeds.netlink),
    "venue": Target(_venue, seeds.venue),
    "scenario": Target(_scenario, seeds.scenario),
    "campaign": Target(_campaign, seeds.campaign),
    "node-toml": Target(lambda path: read_config(path, CstaConfig), seeds.node),
    "hub-toml": Target(lambda path: load_config(path, {}), seeds.hub_config),
    "image": Target(read_image, seeds.images),
    "survey": Target(_survey, seeds.survey),
    "survey-array": Target(
        _survey_array, lambda: [b"%b\n%b" % (n.encode(), a) for n, a in _arrays().items()]
    ),
    "tag-log": Target(_tag_log, seeds.tag_log),
    "tag-report": Target(
        lambda path: _tags([Report.from_bytes(path.read_bytes())]),
        lambda: [seeds.tag_reports()[8].to_bytes()],
    ),
    "hub": Target(_request, seeds.requests),
}
