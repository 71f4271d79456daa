"""Tokens, other origins and limits."""

import gzip
import time

import pytest

from ftm_engine.errors import FtmError
from ftmd.hub.access import SESSION_S, RateLimit, Tokens, load_tokens
from ftmd.hub.config import HubConfig
from ftmd.hub.http import JSON_BYTES
from ftmd.hub.state import Hub
from ftmd.tokens import create_tokens
from tests.ftmd.hubs import a_report, ask, port_of, running_hub

JSON = {"Content_Type": "application/json"}
UPLOAD = f"/api/v1/uploads?node=n&file=a&digest={'0' * 16}&offset=0"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with running_hub(tmp_path_factory.mktemp("open"), allowed_hosts=["Hub.test"]) as h:
        ask(h.url, "/api/v1/reports", a_report())
        yield h.url


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    node, viewer = create_tokens(folder)
    with running_hub(folder, node_token_file=node, viewer_token_file=viewer) as h:
        yield h


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "hub.test"])
def test_beyond_loopback_there_is_no_hub_without_tokens(tmp_path, host):
    with pytest.raises(FtmError, match=r"needs tokens.*--create-tokens"):
        Hub(HubConfig(host=host, store=tmp_path / "store"))  # This alone opens no socket.
    assert not list(tmp_path.iterdir())


def test_tokens_are_two_private_distinct_words(tmp_path):
    node, viewer = create_tokens(tmp_path)
    assert node.stat().st_mode & 0o077 == 0
    with pytest.raises(FtmError, match="exists already"):
        create_tokens(tmp_path)
    with pytest.raises(FtmError, match="nodes only"):
        load_tokens(HubConfig(node_token_file=node))
    with pytest.raises(FtmError, match="same token"):
        load_tokens(HubConfig(node_token_file=node, viewer_token_file=node))
    config = HubConfig(node_token_file=node, viewer_token_file=viewer)
    tokens = load_tokens(config)
    assert tokens.viewer not in repr(tokens)
    viewer.write_text(tokens.viewer + "\r\n", encoding="utf-16")
    assert load_tokens(config) == tokens
    viewer.write_text("hunter2")
    with pytest.raises(FtmError, match="16 to 512") as caught:
        load_tokens(config)
    assert "hunter2" not in str(caught.value)


def test_each_token_opens_only_its_own_routes(locked):
    tokens = locked.hub.tokens

    def statuses(path, body=None):
        offers = ["", "Bearer wrong-é", f"Bearer {tokens.node}", f"Bearer {tokens.viewer}"]
        return [ask(locked.url, path, body, Authorization=offer).status for offer in offers]

    assert statuses("/healthz") == [200] * 4
    for path in ("/metrics", "/api/v1/positions", "/api/v1/nodes", "/%61pi/v1/stations"):
        assert statuses(path) == [401, 401, 403, 200]
    assert statuses("/api/v1/reports", a_report()) == [401, 401, 200, 403]
    assert statuses(UPLOAD, {}) == [401, 401, 415, 403]
    assert ask(locked.url, f"/api/v1/positions?token={tokens.viewer}").status == 401
    assert ask(locked.url, "/api/v1/positions/stream").status == 401


def test_a_browser_signs_in_with_a_cookie_that_is_not_the_token(locked):
    url, tokens = locked.url, locked.hub.tokens
    assert ask(url, "/api/v1/session", {"token": tokens.node}).status == 401
    header = ask(url, "/api/v1/session", {"token": tokens.viewer}).getheader("Set-Cookie")
    assert {"HttpOnly", "SameSite=Strict"} <= set(header.split("; "))
    assert tokens.viewer not in header
    cookie = header.partition(";")[0]
    assert ask(url, "/api/v1/positions", Cookie=cookie).status == 200
    assert ask(url, "/api/v1/positions", Cookie=cookie.replace("=", "=9")).status == 401
    assert ask(url, "/api/v1/positions", Cookie=cookie, Origin="http://127.0.0.1:1").status == 403
    assert ask(url, "/api/v1/reports", a_report(), Cookie=cookie).status == 403
    assert "Max-Age=0" in ask(url, "/api/v1/session", method="DELETE").getheader("Set-Cookie")


def test_a_session_ends_with_its_time_or_its_token(monkeypatch):
    tokens, later = Tokens("n", "v"), time.time() + SESSION_S + 9
    session = tokens.new_session()
    assert tokens.is_session(session)
    assert not Tokens("n", "w").is_session(session)
    monkeypatch.setattr(time, "time", lambda: later)
    assert not tokens.is_session(session)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://127.0.0.1:PORT", "Sec_Fetch_Site": "same-origin"}, 200),
        ({"Host": "localhost:PORT"}, 200),
        ({"Host": "[::1]:PORT"}, 200),
        ({"Host": "hub.test", "Origin": "https://hub.test"}, 200),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec_Fetch_Site": "same-site"}, 403),
        ({"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Mode": "navigate"}, 403),
        ({"Host": "other.test:PORT", "Origin": "http://other.test:PORT"}, 421),
        ({"Host": "localhost.other.test"}, 421),
        ({"Host": "["}, 421),
    ],
)
def test_another_origin_can_neither_read_nor_drive(url, headers, status):
    headers = {name: value.replace("PORT", str(port_of(url))) for name, value in headers.items()}
    assert ask(url, "/api/v1/positions", **headers).status == status
    assert ask(url, "/api/v1/reports", a_report(), **headers).status == status


def test_a_link_from_elsewhere_may_open_what_is_public(url):
    assert (
        ask(url, "/healthz", Sec_Fetch_Site="cross-site", Sec_Fetch_Mode="navigate").status == 200
    )


@pytest.mark.parametrize("path", ["/healthz", "/api/v1/positions", "/api/v1/nothing"])
def test_every_answer_has_the_protective_headers(url, path):
    headers = dict(ask(url, path).getheaders())
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert headers["X-Content-Type-Options"] == "nosniff"
    assert not [name for name in headers if name.startswith("Access-Control")]


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        (lambda: b"{}", {"Content_Type": "text/plain"}, 415, "a form"),
        (lambda: b"{}", {}, 415, "a form"),
        (lambda: b"{}", {"Content_Type": "text/csv"}, 415, "wrong type"),
        (lambda: b"{}", {**JSON, "Content_Encoding": "br"}, 415, "encoding"),
        (lambda: b"{}", {**JSON, "Content_Encoding": "gzip"}, 400, "gzip"),
        (lambda: b" " * (JSON_BYTES + 1), JSON, 413, "over"),
        (lambda: iter([b" " * JSON_BYTES, b" "]), JSON, 413, "over"),
        (lambda: gzip.compress(bytes(10**7)), {**JSON, "Content_Encoding": "gzip"}, 413, "over"),
        (lambda: b'{"x":' + b"[" * 10**5, JSON, 400, "not valid"),
        (lambda: b'{"node":"\xff"}', JSON, 400, "not valid"),
        (lambda: a_report(node=""), {}, 400, "$.node"),
        (lambda: a_report(fixes=[{"id": "a", "time": 1, "x": None}]), {}, 400, "$.fixes[0].x"),
        (lambda: a_report(protocol=2), {}, 400, "protocol 2"),
        (lambda: a_report(status={"errors": ["x" * 10**5]}), {}, 413, "status"),
    ],
)
def test_a_bad_request_is_refused_with_cause_and_cure(url, body, headers, status, cause):
    response = ask(url, "/api/v1/reports", body(), **headers)
    assert response.status == status
    assert cause in response.json["cause"]
    assert response.json["cure"]


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        (UPLOAD, b'{"format"', 400, "whole line"),
        (UPLOAD, b"time,x,y\n", 422, "header"),
        (UPLOAD, b"\n" * 300_000, 413, "over"),
        (UPLOAD.replace("offset=0", "offset=-1"), b"\n", 400, "offset"),
        (UPLOAD.replace("node=n", "node=stranger"), b"\n", 409, "not reported"),
    ],
    ids=range(5),
)
def test_a_bad_upload_is_refused(url, path, body, status, cause):
    response = ask(url, path, body, Content_Type="application/x-ndjson")
    assert response.status == status
    assert cause in response.json["cause"]


def test_a_busy_viewer_is_slowed_and_the_nodes_are_not(tmp_path):
    with running_hub(tmp_path, requests_per_s=1) as h:
        answers = (ask(h.url, "/api/v1/positions") for _ in range(100))
        assert next(a for a in answers if a.status == 429).getheader("Retry-After") == "1"
        assert ask(h.url, "/api/v1/reports", a_report()).status == 200


def test_the_rate_limit_allows_a_burst_and_then_its_rate():
    limit = RateLimit()
    assert [limit.wait_s("a", 2, now_s=0) for _ in range(6)] == [0, 0, 0, 0, 0.5, 0.5]
    assert sum(not limit.wait_s("a", 2, now_s=i / 8) for i in range(1, 81)) == 20
