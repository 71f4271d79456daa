import http.server
import re
import threading
import time

import msgspec
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from ftmd.messages import Link, StationView
from tests.ftmd.hubs import a_fix, a_report, ask, port_of, running_hub, wait_until
from tests.ftmd.page.viewing import (
    AWKWARD,
    button,
    colour_at,
    is_blue,
    pixel_of,
    plan_box,
    poll_now,
    report_fixes,
    suits_a_finger,
    token_files,
)


def fix_at(x, y, ago_s=0.0, client="phone", **fields):
    return replace(a_fix(time.time() - ago_s, x, client), y=y, **fields)


def test_a_client_is_drawn_with_its_trail_and_95_percent_ellipse(start_hub, visit, venue):
    hub = start_hub(venue)
    trail = [fix_at(x, 5.2, ago_s=10 - x) for x in range(3, 10)]
    # Its long axis points to +x +y, and its semi-axes are 2.448 · √(1 ± 0.8): 3.28 and 1.09 m.
    now = fix_at(18, 8, ago_s=0.5, sigma_x=1.0, sigma_y=1.0, rho_xy=0.8)
    report_fixes(hub.url, [*trail, now])
    page = visit(hub.url)
    expect(page.locator("#clients")).to_contain_text("18.00, 8.00 m ± 3.3 m")

    def shows_blue(x, y):
        def look():
            report_fixes(hub.url, [replace(now, time=time.time())])  # Or it turns quiet, and grey.
            expect(page.locator("#clients .badge")).to_have_text("tracking")
            return is_blue(colour_at(page, x, y))

        return look

    wait_until(shows_blue(7.5, 5.2))
    wait_until(shows_blue(18 + 2.2, 8 + 2.2))
    wait_until(shows_blue(18 + 0.7, 8 - 0.7))
    assert not shows_blue(18 + 2.45, 8 + 2.45)()
    assert not shows_blue(18 + 0.9, 8 - 0.9)()

    bar = page.locator("#scale")
    metres = float(bar.inner_text().removesuffix(" m"))
    expected = pixel_of(page, metres, 0)[0] - pixel_of(page, 0, 0)[0]
    assert bar.bounding_box()["width"] == pytest.approx(expected, abs=1)


def test_following_by_keyboard_until_the_map_is_moved(start_hub, visit, venue):
    hub = start_hub(venue)
    report_fixes(hub.url, [fix_at(3, 4)])
    page = visit(hub.url)
    row = page.locator("#clients button")
    row.press("Enter")
    report_fixes(hub.url, [fix_at(20, 12, state="coasting")])
    expect(row).to_contain_text(re.compile(r"20\.00, 12\.00 m.*Following", re.DOTALL))
    expect(row).to_be_focused()
    box = page.locator("#map").bounding_box()
    middle = (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    assert pixel_of(page, 20, 12) == pytest.approx(middle, abs=1)
    page.locator("#map").press("ArrowRight")
    expect(row).to_have_attribute("aria-pressed", "false")
    assert pixel_of(page, 20, 12) == pytest.approx((middle[0] - 40, middle[1]), abs=1)


def test_a_phone_pinches_and_pans_and_every_target_suits_a_finger(start_hub, visit, venue):
    page = visit(start_hub(venue).url, phone=True, color_scheme="dark")
    assert max(colour_at(page, 4, 8)) < 60, "a white plan must not dazzle in the dark"
    touch = page.context.new_cdp_session(page)

    def swipe(*steps):
        for kind, points in zip(("Start", "Move", "End"), (*steps, []), strict=True):
            fingers = [{"x": x, "y": y, "id": i} for i, (x, y) in enumerate(points)]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": fingers})

    before, (x, y) = plan_box(page), pixel_of(page, 12, 8)
    swipe([(x - 40, y), (x + 40, y)], [(x - 80, y), (x + 80, y)])
    assert plan_box(page)["width"] == pytest.approx(2 * before["width"], rel=0.01)
    assert pixel_of(page, 12, 8) == pytest.approx((x, y), abs=1)
    swipe([(x, y)], [(x + 50, y + 30)])
    assert pixel_of(page, 12, 8) == pytest.approx((x + 50, y + 30), abs=1)

    for view in ("Live", "Record", "Venue"):
        page.get_by_role("link", name=view, exact=True).tap()
        expect(page.locator("body")).to_have_attribute("data-view", view.lower())
        suits_a_finger(page)


def test_stations_show_health_links_and_drift(bare_hub, visit):
    links = tuple(
        Link(sender=sender, receiver=1, delivery=share, rssi_dbm=-61.2, drift_ppm=-3.04)
        for sender, share in [(2**63 - 1, 0.9), (3, 0.5)]
    )
    common = {"name": None, "position": (1, 2, 3), "node": None, "heard_s": 1.0}
    stations = [
        StationView(id=1, health="ok", drift_ppm=12.34, links=links, **common),
        StationView(id=2**63 - 1, health="offline", drift_ppm=None, links=(), **common),
    ]
    page = visit(bare_hub.url, failing=["404"])
    expect(page.locator("#no-venue")).to_be_visible()
    expect(page.locator("#no-clients")).to_contain_text("ftmd csta")
    expect(page.locator("#no-stations")).to_be_visible()
    page.route("**/stations", lambda route: route.fulfill(body=msgspec.json.encode(stations)))
    poll_now(page)
    page.get_by_role("button", name="Station 1 ok beacons heard 70% clock drift +12.3 ppm").click()
    expect(page.locator("#stations .health")).to_have_text(["ok", "offline"])
    cells = page.locator("#stations tbody tr").first.locator("td")
    expect(cells).to_have_text([f"Station {2**63 - 1}", "90%", "−61 dBm", "−3.0 ppm"])
    expect(page.locator("#no-stations")).to_be_hidden()


def test_names_stay_text(start_hub, visit, venue):
    named = [
        s.model_copy(update={"name": n}) for s, n in zip(venue.stations, AWKWARD, strict=False)
    ]
    hub = start_hub(venue.model_copy(update={"name": "<b>Lab</b>", "stations": tuple(named)}))
    status = {"station": 1, "errors": ["<img src=x>"]}
    ask(hub.url, "/api/v1/reports", a_report("<i>", status=status))
    for name in AWKWARD:
        report_fixes(hub.url, [fix_at(1, 2, client=name)])
    page = visit(hub.url)
    expect(page.locator("#clients li")).to_have_count(len(AWKWARD))
    assert page.locator("#clients .name").all_text_contents() == sorted(AWKWARD)
    assert page.locator("#stations .name").all_text_contents() == AWKWARD
    expect(page.locator("#stations .problem").first).to_have_text("<img src=x>")
    expect(page.locator("h1")).to_have_text("<b>Lab</b>")
    assert page.locator("#panel :is(script, img, i), h1 b").count() == 0


def test_it_tells_of_silence_and_reconnects(tmp_path, visit):
    with running_hub(tmp_path) as hub:
        page = visit(hub.url, failing=["404", "net::ERR_", "503"])
        page.clock.install()
        report_fixes(hub.url, [fix_at(1, 2)])
        expect(page.locator("#clients")).to_contain_text("1.00, 2.00 m")
        expect(page.locator("#link")).to_have_text("Live")
    page.clock.fast_forward(6000)
    poll_now(page)
    expect(page.locator("#outage")).to_contain_text("The hub has been silent for")
    expect(page.locator("#clients .badge")).to_contain_text("quiet")
    with running_hub(tmp_path, port=port_of(hub.url)):
        poll_now(page)
        expect(page.locator("#outage")).to_be_hidden()
        report_fixes(hub.url, [fix_at(5, 6)])
        expect(page.locator("#clients")).to_contain_text("tracking 5.00, 6.00 m")


def test_signing_in_and_out(start_hub, visit, venue, tmp_path):
    tokens, files = token_files(tmp_path, "node", "viewer")
    hub = start_hub(venue, **files)
    report_fixes(hub.url, [fix_at(1, 2)], Authorization=f"Bearer {tokens['node']}")
    page = visit(hub.url, failing=["401"])
    field = page.get_by_label("Viewer token")
    field.fill(tokens["node"])
    field.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("not the viewer token")
    assert page.locator("#clients li").count() == 0
    field.fill(tokens["viewer"])
    field.press("Enter")
    expect(page.locator("#clients")).to_contain_text("phone")
    expect(page.locator("#plan")).to_be_visible()
    page.reload()
    button(page, "Sign out").click()
    expect(field).to_be_visible()
    assert page.locator("#clients li").count() == 0


class Blank(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()

    def log_message(self, *_):
        pass


TRY_EVERYTHING = """async (hub) => {
  const loads = (target) => new Promise((done) => {
    target.onload = target.onmessage = () => done(true);
    target.onerror = () => done(false);
  });
  const post = (options) =>
    fetch(`${hub}/api/v1/recordings`, { method: "POST", body: "{}", ...options }).catch(() => {});
  await post({ mode: "no-cors" });
  await post({ mode: "no-cors", body: undefined });
  await post({ headers: { "Content-Type": "application/json" } });
  const stream = new EventSource(`${hub}/api/v1/positions/stream`);
  const streamed = await loads(stream);
  stream.close();
  const frame = Object.assign(document.createElement("iframe"), { src: hub });
  await loads(document.body.appendChild(frame));
  return [
    streamed,
    await fetch(`${hub}/api/v1/positions`).then((answer) => answer.ok, () => false),
    await loads(Object.assign(new Image(), { src: `${hub}/api/v1/venue/image` })),
  ];
}"""


def test_a_page_from_another_origin_can_neither_read_nor_drive(browser, start_hub, venue):
    hub = start_hub(venue)
    with (
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as other,
        browser.new_context() as context,
    ):
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{other.server_port}")
        other.shutdown()
        assert page.evaluate(TRY_EVERYTHING, hub.url) == [False] * 3
        assert hub.hub.store.recording is None
        assert page.frames[1].locator("#map").count() == 0

        page.goto(hub.url)  # The same script succeeds from the hub's own page.
        assert page.evaluate(TRY_EVERYTHING, hub.url) == [True] * 3
        assert hub.hub.store.recording is not None


def test_only_the_pages_own_files_are_served(bare_hub):
    url = bare_hub.url
    assert "unsafe" not in ask(url, "/").getheader("Content-Security-Policy")
    assert ask(url, "/static/main.js").getheader("Content-Type").startswith("text/javascript")
    for name in ("missing.js", "..%2F__init__.py", "../__init__.py"):
        assert ask(url, f"/static/{name}").status == 404
