import re
import time
import zipfile

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from ftmd.testing import Lab
from tests.ftmd.hubs import a_fix, ask, wait_until
from tests.ftmd.page.viewing import button, pixel_of, poll_now, report_fixes

RECORDINGS = "/api/v1/recordings"


def newest(url):
    return ask(url, RECORDINGS).json["recordings"][-1]


def press(page, name, last=(0, 0)):
    """The hub's clock just before and just after the tap. `last` is that of the previous one."""
    wait_until(lambda: time.time() > last[1] + 0.42)  # Any sooner, and it is half a double tap.
    before = time.time()
    button(page, name).tap()
    return before, time.time()


def test_waypoints_keep_their_times_through_an_outage_and_a_reload(start_hub, visit, venue):
    hub = start_hub(venue)
    page = visit(f"{hub.url}/#record", phone=True, failing=["net::ERR_"])
    page.clock.set_system_time(time.time() - 3600)  # The phone's own clock must not matter.
    for point in [(4, 5), (15, 5), (15, 11), (2, 14)]:
        page.touchscreen.tap(*pixel_of(page, *point))
    button(page, "Undo").tap()
    page.get_by_label("Name (optional)").fill("<b>=1+1")
    button(page, "Start recording").tap()
    expect(page.locator("#running-name")).to_have_text("<b>=1+1")
    path = f"{RECORDINGS}/{newest(hub.url)['id']}/waypoints"

    taps = [press(page, "I am here: 1"), press(page, "Still here")]
    undone = press(page, "I am here: 3", taps[0])
    wait_until(lambda: len(ask(hub.url, path).json) == 3)
    button(page, "Undo").tap()
    wait_until(lambda: len(ask(hub.url, path).json) == 2)

    page.route("**/api/**", lambda route: route.abort())
    taps.append(press(page, "I am here: 3", undone))
    poll_now(page)
    expect(page.locator("#walk-state")).to_contain_text("1 waiting to be sent")
    page.reload()
    wait_until(lambda: time.time() > taps[-1][1] + 1.6)  # Longer than the tolerance below.
    page.unroute("**/api/**")
    poll_now(page)
    taps.append(press(page, "I am here: 4"))
    expect(button(page, "I am here")).to_be_disabled()

    wait_until(lambda: len(ask(hub.url, path).json) == 4)
    places = [(4, 5), (4, 5), (15, 5), (15, 11)]
    for waypoint, place, (before, after) in zip(ask(hub.url, path).json, places, taps, strict=True):
        assert (waypoint["x"], waypoint["y"]) == pytest.approx(place, abs=0.15)
        assert before - 0.1 <= waypoint["time"] <= after + 1.5


def test_a_bad_walk_is_told_at_once_and_can_be_replayed_and_deleted(start_hub, visit, venue):
    hub = start_hub(venue)
    page = visit(f"{hub.url}/#record")
    button(page, "Start recording").click()
    expect(page.locator("#on-air")).to_be_visible()
    start = newest(hub.url)["start"]
    wait_until(lambda: time.time() > start + 1.2)
    report_fixes(
        hub.url, [replace(a_fix(start + 0.4 * t, x=t + 10), y=5.0) for t in (0.5, 1.5, 2.5)]
    )
    button(page, "Stop recording").click()
    expect(page.locator("#verdict")).to_have_text(re.compile("Redo the walk|Waiting for uploads"))
    expect(page.locator("#findings li").first).to_be_visible()

    button(page, "Replay").click()
    where, scrub = page.locator("#replay-where"), page.get_by_role("slider")
    expect(where).to_have_text("phone: 12.50, 5.00 m")
    expect(button(page, "Play")).to_be_visible()
    scrub.evaluate("s => { s.value = 0.9; s.dispatchEvent(new Event('input')) }")
    expect(where).to_have_text("phone: 11.50, 5.00 m")
    scrub.press("Home")
    expect(where).to_have_text("phone: 10.50, 5.00 m")

    page.clock.install()
    page.clock.pause_at(time.time() + 60)
    page.get_by_label("Speed").select_option("2")
    button(page, "Play").click()
    page.clock.run_for(400)
    button(page, "Pause").click()
    page.clock.run_for(400)
    assert float(scrub.input_value()) == pytest.approx(0.8, abs=0.1)

    page.on("dialog", lambda dialog: dialog.accept())
    button(page, "Delete this recording").click()
    expect(page.locator("#no-recordings")).to_be_visible()
    assert ask(hub.url, RECORDINGS).json["recordings"] == []


def test_the_page_on_real_daemons(visit, venue, tmp_path):
    three = venue.model_copy(update={"stations": venue.stations[::2]})
    with Lab(tmp_path / "lab", three) as lab:
        lab.wait_for_fix()
        page = visit(lab.url, has_touch=True)
        expect(page.locator("#station-count")).to_have_text("3 of 3 ok")
        expect(page.locator("#stations .drift")).to_have_text([re.compile(r"\d ppm")] * 3)
        page.get_by_role("link", name="Record").click()
        button(page, "Start recording").click()
        for x_m in (4, 8):
            page.mouse.click(*pixel_of(page, x_m, 5))
        press(page, "I am here: 2", press(page, "I am here: 1"))
        button(page, "Stop recording").click()
        expect(page.locator("#verdict")).to_have_text(re.compile("Good|Usable|Redo the walk"))
        with page.expect_download() as download:
            page.get_by_role("link", name="Download dataset").click()
        with zipfile.ZipFile(download.value.path()) as archive:
            names = {name.partition("/")[2] for name in archive.namelist()}
        assert {"manifest.json", "database/client.csv", "logs/station-5.jsonl"} <= names
        button(page, "Replay").click()
        expect(page.locator("#replay-where")).to_contain_text("client: ")
        page.close()
