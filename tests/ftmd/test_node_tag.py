import pytest

from ftm_capture.events import Departure, Packet, Stamp, StampSource, TagArrivals
from ftm_capture.frames.beacon import BeaconDecoder, Drop, encode_beacon
from ftm_capture.radio import Beacon
from ftm_capture.records import from_line, to_line
from ftm_engine.errors import InputError
from ftm_engine.sim import grid_venue
from ftm_engine.units import CLIENT
from ftmd.node.config import TagConfig, read_config
from ftmd.node.tag_blocks import TagBlocks
from ftmd.testing import Lab

KEY = bytes(range(32))
TOA = Stamp(123, StampSource.MOCK, 100)


def frame(tag="é-1", boot=5, number=7, key=None):
    return encode_beacon(Beacon(Packet(CLIENT, boot, number), None, 1.0, tag=tag), key)


def test_stations_stamp_a_tag_and_clients_pass_it_over():
    heard = BeaconDecoder(3, 9).decode(frame(), 1000, TOA, -60.0)
    columns = ["é-1"], [5], [7], [123], [0], [-60.0]
    assert heard == [TagArrivals(1000, 3, 9, 100, TOA.wrap_ps, *columns)]
    client = BeaconDecoder()
    assert (client.decode(frame(), 1000, TOA), client.drops) == ([], {})


def test_forged_replayed_and_unsound_frames_are_dropped():
    station = BeaconDecoder(3, 9, KEY)
    assert station.decode(frame(key=KEY), 0, TOA)
    bad = [frame(key=KEY), frame(boot=4, number=8, key=KEY), frame(number=8), frame(key=KEY[::-1])]
    bad += [frame(tag, key=KEY) for tag in ("a\nb", "x" * 33, "..")]
    assert not any(station.decode(body, 0, TOA) for body in bad)
    reasons = Drop.REPLAYED, Drop.EARLIER_BOOT, Drop.UNAUTHENTICATED, Drop.WRONG_KEY
    assert station.drops == dict.fromkeys(reasons, 1) | {Drop.MALFORMED: 3}
    assert station.decode(frame(boot=6, number=0, key=KEY), 0, TOA)


def test_blocks_keep_the_log_in_order_and_fit_a_line():
    station, blocks, stamp = (
        BeaconDecoder(3, 9),
        TagBlocks(),
        Stamp(2**95, StampSource.MOCK, 1, None),
    )
    bodies = [frame('"' * 32, 2**63 - 1, 2**32 - 1 - n) for n in range(900)]
    events = [station.decode(body, 10_000 * n, stamp, -100.25)[0] for n, body in enumerate(bodies)]
    events.insert(500, Departure(4_995_000, Packet(3, 9, 1), TOA))
    logged = blocks.gather(events, now_ns=10**7)
    assert [len(getattr(event, "tags", "")) for event in logged] == [400, 100, 0]
    logged += blocks.gather([], now_ns=10**8)
    assert [from_line(to_line(event)) for event in logged] == logged
    assert max(len(to_line(event)) for event in logged) < 1 << 16
    times_us = [e.host_ns // 1000 - age for e in logged for age in getattr(e, "ages_us", ())]
    assert times_us == list(range(0, 9000, 10))


@pytest.mark.parametrize("line", ['tag = ""', "tag = 17", f'tag = "{"é" * 17}"', ""])
def test_a_tag_needs_an_id_that_fits(tmp_path, line):
    (path := tmp_path / "tag.toml").write_text(line)
    with pytest.raises(InputError, match="tag"):
        read_config(path, TagConfig)


def test_real_daemons_track_a_tag_through_a_card_reset(tmp_path):
    lab = Lab(tmp_path, grid_venue(4), speed=2, tags=1, script={"walk": {"route": [(3, 6)]}})
    lab.clients.clear()
    lab.tags[0].config |= {"tag": "<pallet 17>", "beacon": {"rate": 2}}
    with lab:
        lab.wait_for_tag()
        lab.inject("reset", stations=[2])
        lab.wait_for_tag(after_s=3)
        fix = lab.wait_until(lambda: (fix := lab.wait_for_tag()).stations == 4 and fix)
        assert (fix.x, fix.y) == pytest.approx((3, 6), abs=4)
        with lab.connect() as hub:
            history = hub.get("/api/v1/tags/%3Cpallet%2017%3E/history", list[dict])
        first, last = history[0], history[-1]
        rate_hz = (last["number"] - first["number"]) / (last["time"] - first["time"])
        assert 1 < rate_hz < 2.2  # A busy machine skips some.
        assert lab.tags[0].stop() == 0
