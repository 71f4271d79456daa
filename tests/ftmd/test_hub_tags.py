import contextlib
import gzip
import json
import sqlite3
import threading
import time
import zlib
from urllib.parse import quote

import numpy as np
import pytest

from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario, grid_venue, ideal_channel
from ftm_engine.sim.crowd import Crowd
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.pipeline import Pipeline
from ftm_engine.venue import Venue
from ftmd.connection import HubError
from ftmd.hub import database, tag_tracking
from ftmd.testing.stations import Uploader, stored_fixes
from ftmd.tokens import create_tokens
from tests.ftmd.hubs import a_report, ask, running_hub, wait_until

WEST = {"name": "<b>west</b>", "corners": [(-5, -5), (10, -5), (10, 15), (-5, 15)]}
VENUE = Venue.model_validate({**dict(grid_venue()), "zones": [WEST]})
ODD = '<script>/é?"=1+1'
ODD_PATH = f"/api/v1/tags/{quote(ODD, safe='')}"


class Site:
    """A venue's six stations, and their tags."""

    def __init__(self, venue=VENUE, tags=30, start_s=1_767_225_600):
        self.venue, self.sent, self.stations = venue, [], {}
        self.crowd = Crowd(Scenario(venue=venue, channel=ideal_channel(0.1)), tags, start_s)
        self.crowd.ids[0] = ODD.encode()

    def connect(self, url):
        self.close()
        for i in self.venue.positions:
            self.stations.setdefault(i, Uploader(url, i, self.venue.name)).hub = Uploader(
                url, i
            ).hub

    def send(self, hub, seconds, without=(), patient=True):
        for report in (report for second in seconds for report in self.crowd.reports(second)):
            if report.station not in without:
                station = self.stations[report.station]
                station.send(station.packed(report), patient)
                self.sent.append(report)
        if patient:
            wait_until(lambda: not hub.hub.tags.intake.backlog, timeout_s=240)

    def expected(self):
        return Pipeline(Layout([self.venue])).feed(self.sent)

    def close(self):
        for station in self.stations.values():
            station.hub.close()


@contextlib.contextmanager
def hub_with(folder, *sites, **settings):
    paths = [folder / f"venue-{n}.toml" for n in range(len(sites))]
    for path, site in zip(paths, sites, strict=True):
        write_venue(path, site.venue)
    settings = {"tag_patience_s": 600, "requests_per_s": 1e5, **settings}
    with running_hub(folder, venue=paths[0], more_venues=paths[1:], **settings) as hub:
        for site in sites:
            site.connect(hub.url)
        yield hub
        for site in sites:
            site.close()


@pytest.fixture(autouse=True)
def quick_checkpoints(monkeypatch):
    monkeypatch.setattr(tag_tracking, "_CHECKPOINT_S", 0.05)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    site = Site(tags=120)
    with hub_with(tmp_path_factory.mktemp("hub"), site) as hub:
        site.send(hub, range(10))
        yield hub, site


def metric(hub, name):
    lines = ask(hub.url, "/metrics").data.decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"ftmd_{name} "))


def keys(fixes):
    return sorted(fixes[["tag", "number"]].tolist())


def history_in(store):
    return np.concatenate([*wait_until(lambda: stored_fixes(store))])


def test_pages_list_every_tag_once_with_its_newest_fix(busy):
    hub, site = busy
    newest = {fix["tag"].decode(): fix for fix in site.expected().fixes}
    found, after = [], ""
    while after is not None:
        page = ask(hub.url, f"/api/v1/tags?limit=50&after={quote(after)}").json
        found, after = found + page["tags"], page["next"]
        assert page["total"] == 120
    assert [tag["id"] for tag in found] == sorted(newest)
    for tag in found:
        fix = newest[tag["id"]]
        assert (tag["x"], tag["y"]) == pytest.approx((fix["x_m"], fix["y_m"]), abs=1e-3)
        assert (tag["number"], tag["venue"], tag["state"]) == (fix["number"], "Grid", "tracking")
    assert metric(hub, "tag_receptions_total") == 120 * 6 * 10
    assert metric(hub, 'tags{state="active"}') == 120


def test_search_finds_ids_and_names_as_plain_text(busy):
    hub, _ = busy

    def found(query):
        return [tag["id"] for tag in ask(hub.url, f"/api/v1/tags?{query}").json["tags"]]

    assert found("q=TAG-11") == ["tag-11", *(f"tag-11{n}" for n in range(10))]
    assert found(f"q={quote('É?')}") == [ODD]
    assert found("q=%25") == found("q=.*") == found("idle=true") == found("floor=1") == []
    name = "Forklift'); DROP TABLE tag_name; --"
    assert ask(hub.url, ODD_PATH, {"name": name}, "PUT").status == 204
    assert found("q=forklift") == [ODD]
    assert ask(hub.url, ODD_PATH).json["name"] == name == hub.hub.tags.store.names()[ODD]
    assert ask(hub.url, ODD_PATH, {"name": None}, "PUT").status == 204
    assert found("q=forklift") == []


def test_a_map_view_accounts_for_each_tag_in_it(busy):
    hub, _ = busy
    tags = ask(hub.url, "/api/v1/tags?limit=1000").json["tags"]
    within = [tag for tag in tags if -2 <= tag["x"] <= 14 and 0 <= tag["y"] <= 8]
    view = ask(hub.url, "/api/v1/tag-map?x0=-2&y0=0&x1=14&y1=8&cells=8").json
    cells = [(tag["x"] // 2, tag["y"] // 2) for tag in within]
    assert (view["cell"], view["total"]) == (2, len(within))
    shown = [(c["x"] // 2, c["y"] // 2) for c in view["clusters"] for _ in range(c["count"])]
    assert sorted(shown + [(t["x"] // 2, t["y"] // 2) for t in view["tags"]]) == sorted(cells)
    assert len(view["tags"]) == sum(cells.count(cell) == 1 for cell in cells) > 0
    assert ask(hub.url, "/api/v1/tag-map").json["total"] == 120
    assert ask(hub.url, "/api/v1/tag-map?q=nothing").json["clusters"] == []


def test_history_zones_and_events(busy):
    hub, site = busy
    fixes, crossings = site.expected()
    history = ask(hub.url, f"{ODD_PATH}/history").json
    assert [f["number"] for f in history] == fixes["number"][fixes["tag"] == ODD.encode()].tolist()
    span = f"start={history[2]['time']}&stop={history[6]['time']}"
    assert ask(hub.url, f"{ODD_PATH}/history?{span}").json == history[2:7]
    assert ask(hub.url, f"{ODD_PATH}/history?{span}&limit=2").json == history[2:4]

    def events(query):
        return ask(hub.url, f"/api/v1/zone-events?{query}").json

    wait_until(lambda: len(events("limit=1000")) == len(crossings))
    every = events("limit=1000")
    kinds = [(e["tag"].encode(), e["kind"] == "entry") for e in every]
    assert kinds == crossings[["tag", "entered"]].tolist()
    assert events(f"after={every[4]['id']}&limit=3") == every[5:8]
    assert events("limit=2") == every[-2:]
    assert {e["tag"] for e in events(f"tag={quote(every[0]['tag'])}")} == {every[0]["tag"]}
    inside = {tag for tag, entered in dict(kinds).items() if entered}
    assert [zone["tags"] for zone in ask(hub.url, "/api/v1/zones").json] == [len(inside)]
    listed = ask(hub.url, f"/api/v1/tags?limit=1000&zone={quote(WEST['name'])}").json["tags"]
    assert {(t["id"].encode(), *t["zones"]) for t in listed} == {(t, WEST["name"]) for t in inside}


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("tags?limit=1001", 400),
        ("tags?colour=red", 400),
        ("tags/nobody", 404),
        ("tags/nobody/history", 404),
        (f"tags/{'x' * 33}/history?start=1", 404),
        ("tags/%00", 404),
        ("tags/tag-1/history?start=5&stop=4", 400),
        ("tags/tag-1/history?start=0&stop=9e9", 400),
        ("tags/tag-1/history?start=9e9", 200),
        ("tag-map?x0=1", 400),
        ("tag-map?x0=nan&y0=0&x1=1&y1=1", 400),
        ("tag-map?x0=1&y0=1&x1=1&y1=1", 200),
        ("tag-map?floor=3", 404),
        ("zone-events?after=-1", 400),
    ],
)
def test_odd_queries(busy, path, status):
    assert ask(busy[0].url, f"/api/v1/{path}").status == status


def test_a_restart_loses_and_doubles_nothing(tmp_path, monkeypatch):
    site = Site()
    with hub_with(tmp_path, site) as hub:
        site.send(hub, range(5))
        history_in(tmp_path / "hub.sqlite")
        monkeypatch.setattr(tag_tracking, "_CHECKPOINT_S", 1e9)
        site.send(hub, range(5, 10))
    assert stored_fixes(tmp_path / "hub.sqlite") is None
    monkeypatch.setattr(tag_tracking, "_CHECKPOINT_S", 0.05)
    with hub_with(tmp_path, site) as hub:
        site.send(hub, range(10, 14))
        fixes, crossings = site.expected()
        stored = np.sort(history_in(tmp_path / "hub.sqlite"), order=["tag", "number"])
        assert keys(stored) == keys(fixes)
        assert stored["x_m"] == pytest.approx(np.sort(fixes, order=["tag", "number"])["x_m"])
        assert len(ask(hub.url, "/api/v1/zone-events?limit=1000").json) == len(crossings)


def everything_in(store):
    """The bytes of the store's files, and of whatever is compressed in its tables."""
    with contextlib.closing(sqlite3.connect(f"{store.as_uri()}?mode=ro", uri=True)) as db:
        columns = "fixes FROM tag_block", "records FROM chunk", "refused FROM chunk"
        packed = [data for column in columns for (data,) in db.execute(f"SELECT {column}")]
    files = [path.read_bytes() for path in store.parent.glob(f"{store.name}*")]
    return b"".join(files + [zlib.decompress(data) for data in packed]), packed


def test_erasing_leaves_no_trace_of_one_tag(tmp_path, monkeypatch):
    site, store, secret = Site(), tmp_path / "hub.sqlite", b"badge-of-alice"
    west = np.argmin(site.crowd.true_position_m(np.arange(1, 30), np.full(29, 4))[:, 0]) + 1
    site.crowd.ids[west], path = secret, f"/api/v1/tags/{secret.decode()}"
    with hub_with(tmp_path, site) as hub:
        site.send(hub, range(8))
        history_in(store)
        monkeypatch.setattr(tag_tracking, "_CHECKPOINT_S", 1e9)
        site.send(hub, range(8, 11))
        ask(hub.url, path, {"name": "Alice Liddell"}, "PUT")
        status = {"role": "tag", "tag": secret.decode()}
        ask(hub.url, "/api/v1/reports", a_report(f"tag-{secret.decode()}", status=status))
        hub.run(hub.hub.save_nodes())
        torn = b'{"type":"tags","tags":["%b"]}\n' % secret
        site.stations[1].send([(site.stations[1]._offset, gzip.compress(torn))])
        site.stations[1]._offset += len(torn)
        assert ask(hub.url, f"/api/v1/zone-events?tag={secret.decode()}").json
        old_blocks = [data for data in everything_in(store)[1] if secret in zlib.decompress(data)]
        assert len(old_blocks) >= 2

        assert ask(hub.url, path, method="DELETE").status == 204
        left, _ = everything_in(store)
        assert not any(trace in left for trace in (secret, b"Liddell", *old_blocks))
        assert ask(hub.url, path).status == 404
        assert secret not in ask(hub.url, "/api/v1/nodes").data

        site.send(hub, range(11, 13))  # These were sent before the erasure, and come after it.
        assert secret not in everything_in(store)[0]
        assert metric(hub, 'tag_left_out_total{reason="erased"}') == 2 * 6
        monkeypatch.setattr(tag_tracking, "_CHECKPOINT_S", 0.05)
        fixes = site.expected().fixes
        assert keys(history_in(store)) == keys(fixes[fixes["tag"] != secret])


def test_only_the_admin_token_erases(tmp_path):
    roles = ("node", "viewer", "admin")
    files = dict(zip(roles, create_tokens(tmp_path, roles), strict=True))
    bearer = {
        role: {"Authorization": f"Bearer {f.read_text().strip()}"} for role, f in files.items()
    }
    settings = {f"{role}_token_file": path for role, path in files.items()}

    def statuses(hub, path, method):
        return [ask(hub.url, path, None, method, **h).status for h in ({}, *bearer.values())]

    with running_hub(tmp_path, **settings) as hub:
        assert statuses(hub, "/api/v1/tags/a", "DELETE") == [401, 403, 403, 204]
        for route in ("tags", "zones", "zone-events", "venues", "tags/a/history?start=0"):
            assert statuses(hub, f"/api/v1/{route}", "GET") == [401, 403, 200, 200]
        elsewhere = {"Origin": "http://example.org", **bearer["admin"]}
        assert ask(hub.url, "/api/v1/tags/a", None, "DELETE", **elsewhere).status == 403
    with running_hub(tmp_path, **settings | {"admin_token_file": None}) as hub:
        refusal = ask(hub.url, "/api/v1/tags/a", None, "DELETE", **bearer["viewer"])
        assert (refusal.status, "--admin-token-file" in refusal.json["cure"]) == (403, True)


def test_overload_pushes_back_and_loses_nothing(tmp_path):
    site, unblocked = Site(), threading.Event()
    with hub_with(tmp_path, site, max_tag_backlog=50) as hub:
        hub.hub.tags._thread.submit(unblocked.wait, 60)
        first, second = (r for r in site.crowd.reports(0) if r.station <= 2)
        site.stations[1].send(site.stations[1].packed(first))
        uploads = site.stations[2].packed(second)
        with pytest.raises(HubError) as refusal:
            site.stations[2].send(uploads, patient=False)
        assert (refusal.value.status, refusal.value.retry_after_s) == (429, 1)
        assert metric(hub, 'tag_pushbacks_total{reason="overload"}') == 1
        assert metric(hub, 'tag_backlog_stamps{stage="queue"}') > 50
        assert ask(hub.url, "/healthz").json["status"] == "degraded"
        hub.hub.config = hub.hub.config.model_copy(update={"max_tag_backlog": 10**6})
        unblocked.set()
        site.stations[2].send(uploads)
        site.sent += [first, second]
        site.send(hub, [0], without=(1, 2))
        site.send(hub, range(1, 5))
        assert keys(history_in(tmp_path / "hub.sqlite")) == keys(site.expected().fixes)


def test_stations_that_run_ahead_of_a_silent_one_must_wait(tmp_path):
    site = Site()
    with hub_with(tmp_path, site, max_tag_backlog=1000) as hub:
        site.send(hub, range(3))
        with pytest.raises(HubError, match="stations that are behind"):
            site.send(hub, range(3, 20), without=[4], patient=False)
        site.send(hub, [3], without=[1, 2, 3, 5, 6], patient=False)


def test_a_silent_station_is_given_up(tmp_path):
    site = Site()
    with hub_with(tmp_path, site) as hub:
        site.send(hub, range(3))
        hub.hub.configure(hub.hub.config.model_copy(update={"tag_patience_s": 0.1}))  # A reload.
        site.send(hub, range(3, 8), without=[4])
        wait_until(lambda: ask(hub.url, ODD_PATH).json["number"] >= 6)
        assert ask(hub.url, ODD_PATH).json["stations"] == 5
        assert ask(hub.url, "/api/v1/venues").json[0]["given_up"] == [4]
        site.send(hub, [3], without=[1, 2, 3, 5, 6])
        assert metric(hub, 'tag_left_out_total{reason="late"}') == 30


def test_tracking_starts_again_when_the_dates_go_back(tmp_path):
    site = Site()
    with hub_with(tmp_path, site) as hub:
        site.send(hub, range(3))
        site.crowd.start_ns -= 3600 * 10**9
        site.send(hub, range(3, 9))
        assert ask(hub.url, ODD_PATH).json["number"] >= 7


def test_venues_that_share_station_ids_stay_apart(tmp_path):
    sites = Site(tags=3), Site(grid_venue(spacing_m=20).model_copy(update={"name": "Depot"}), 4)
    sites[1].crowd.ids[:] = [b"a", b"b", b"c", b"d"]
    with hub_with(tmp_path, *sites) as hub:
        for second in range(6):
            for site in sites:
                site.send(hub, [second])
        floors = ask(hub.url, "/api/v1/venues").json
        assert [(floor["venue"], floor["tags"]) for floor in floors] == [("Grid", 3), ("Depot", 4)]
        for tag, n in zip(
            ask(hub.url, "/api/v1/tags?venue=Depot").json["tags"], range(4), strict=True
        ):
            true_m = sites[1].crowd.true_position_m(np.array([n]), np.array([tag["number"]]))[0]
            assert (tag["x"], tag["y"]) == pytest.approx(true_m[:2], abs=1)
        assert ask(hub.url, "/api/v1/venue?venue=Depot").json["station"][1]["position"][0] == 20
        stations = ask(hub.url, "/api/v1/stations?venue=Depot").json
        assert [s["node"]["name"] for s in stations] == [f"Depot-{i}" for i in range(1, 7)]


def test_history_has_its_own_retention(tmp_path):
    site = Site()
    with hub_with(tmp_path, site, tag_keep_days=1) as hub:
        site.send(hub, range(7))
        history_in(tmp_path / "hub.sqlite")
        hub.run(hub.hub.apply_retention(time.time() + 0.9 * 86400))
        assert ask(hub.url, f"{ODD_PATH}/history").json
        hub.run(hub.hub.apply_retention(time.time() + 1.1 * 86400))
        assert ask(hub.url, f"{ODD_PATH}/history?start={site.crowd.start_ns / 1e9}").json == []
        assert ask(hub.url, "/api/v1/tags").json["total"] == 0
        assert ask(hub.url, "/api/v1/zone-events").json == []
        assert any(hub.hub.store.read_node("Grid-1"))


def test_hostile_numbers_and_broken_blocks_harm_nothing(tmp_path):
    site = Site()
    block = {"type": "tags", "host_ns": site.crowd.start_ns + 3 * 10**9, "receiver": 1}
    block |= {"receiver_boot": 2**70, "resolution_ps": 1, "wrap_ps": None, "tags": ["x"]}
    block |= {
        "boots": [-1],
        "numbers": [2**62],
        "toas_ps": [2**90],
        "ages_us": [0],
        "rssis_dbm": [None],
    }
    odd = [
        {},
        {"resolution_ps": 10**6},
        {"host_ns": -5},
        {"tags": []},
        {"tags": ["é" * 17]},
        {"tags": ["a\nb"]},
    ]
    data = b"".join(json.dumps(block | change).encode() + b"\n" for change in odd)
    with hub_with(tmp_path, site) as hub:
        site.send(hub, range(3))
        site.stations[1].send([(site.stations[1]._offset, gzip.compress(data))])
        site.stations[1]._offset += len(data)
        site.send(hub, range(3, 6))
        assert metric(hub, "refused_records_total") == 3
        assert metric(hub, 'tag_left_out_total{reason="coarse"}') == 1
        assert keys(history_in(tmp_path / "hub.sqlite")) == keys(site.expected().fixes)


def test_a_store_of_version_1_gains_the_tables(tmp_path, monkeypatch):
    with monkeypatch.context() as old:
        old.setattr(database, "VERSION", 1)
        old.setattr(database, "_STEPS", database._STEPS[:1])
        database.Database(tmp_path / "hub.sqlite").close()
    with running_hub(tmp_path) as hub:
        assert ask(hub.url, "/api/v1/zone-events").json == []
