"""Tags on the page. Their fixes are handed to a real hub, so that every place is known."""

import time
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import expect

from ftm_engine.formats.venue_file import write_venue
from ftm_engine.tags.reports import FIX, TRACKING
from ftm_engine.venue import Venue
from ftmd.tags.engine import Crossing, Progress
from tests.ftmd.hubs import ask, wait_until
from tests.ftmd.page.viewing import (
    button,
    colour_at,
    is_blue,
    pixel_of,
    plan_box,
    poll_now,
    suits_a_finger,
    token_files,
)

ODD = '<script>/é?#"=1+1'
ZONE = {"name": "<i>Cold</i>", "corners": [(2, 6), (6, 6), (6, 9), (2, 9)]}


@pytest.fixture
def depot(venue):
    return Venue.model_validate({**dict(venue), "name": "<b>Depot", "zones": [ZONE]})


def publish(hub, ids, places, floor=0, ago_s=0, crossings=()):
    fixes = np.zeros(len(ids), FIX)
    fixes["tag"], fixes["floor"] = [tag.encode() for tag in ids], floor
    fixes["x_m"], fixes["y_m"] = np.transpose(places)
    fixes["time_ns"], fixes["state"] = (time.time() - np.array(ago_s)) * 1e9, TRACKING
    fixes["sigma_x_m"] = fixes["sigma_y_m"] = 0.2
    hub.call(hub.hub.tags.store.add_crossings, crossings)

    async def on_the_hubs_thread():
        hub.hub.tags._publish(Progress(fixes=[("<b>Depot", fixes)], crossings=list(crossings)))

    hub.run(on_the_hubs_thread())


def test_thousands_are_listed_searched_and_clustered(start_hub, visit, depot):
    hub = start_hub(depot)
    page = visit(hub.url)
    expect(page.locator("#link")).to_have_text("Live")
    assert not is_blue(colour_at(page, 4, 8)), "with no tags, no zone is drawn"
    assert page.locator(":is(#tags-tab, #floor):visible").count() == 0

    crowd = np.random.default_rng(0).uniform((16.2, 4.2), (17.8, 5.8), (5000, 2))
    entry = Crossing("lone", time.time(), (depot.name, 0, ZONE["name"]), True)
    publish(hub, [f"tag-{n:04}" for n in range(5000)], crowd)
    publish(hub, ["lone"], [(3, 7)], crossings=[entry])
    poll_now(page)
    page.get_by_role("link", name="Tags").click()
    names = page.locator("#tag-list .name")
    expect(page.locator("#tag-count")).to_have_text("5,001 tags")
    assert names.count() == 50
    button(page, "Next").click()
    expect(names.first).to_have_text("tag-0049")
    page.get_by_label("Search tags").fill("G-499")
    expect(names).to_have_text([f"tag-499{n}" for n in range(10)])
    page.get_by_label("Search tags").fill("")
    button(page, "<i>Cold</i> 1").click()
    expect(names).to_have_text(["lone"])
    assert is_blue(colour_at(page, 4, 8))
    button(page, "<i>Cold</i> 1").click()

    wait_until(lambda: is_blue(colour_at(page, 17, 5.3)))
    before = plan_box(page)["width"]
    page.mouse.click(*pixel_of(page, 17, 5))
    assert plan_box(page)["width"] >= 2 * before
    box = page.locator("#map").bounding_box()
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    assert pixel_of(page, 17, 5) == pytest.approx(middle, abs=3)
    drawn = "import('./static/tags.js').then(({ tags }) => tags.map.clusters.map((c) => c.count))"
    counts = wait_until(lambda: (found := page.evaluate(drawn))[4:] and found)
    assert sum(counts) == 5000
    assert len(counts) < 100


def test_a_phone_finds_names_and_erases_a_tag(start_hub, visit, depot, tmp_path):
    upstairs = depot.model_copy(update={"floor": 1, "stations": (), "zones": (), "map": None})
    write_venue(tmp_path / "upstairs.toml", upstairs)
    tokens, files = token_files(tmp_path, "node", "viewer", "admin")
    hub = start_hub(depot, more_venues=[tmp_path / "upstairs.toml"], **files)
    zone, now = (depot.name, 0, ZONE["name"]), time.time()
    crossings = [Crossing(ODD, now - 300, zone, True), Crossing(ODD, now - 200, zone, False)]
    places = [(4, 8), (4, 3), (20, 3)]
    publish(hub, [ODD] * 3, places, ago_s=[300, 20, 0], crossings=crossings)
    publish(hub, ["above"], [(20, 3)], floor=1)
    page = visit(hub.url, phone=True, failing=["401", "403", "404"])
    page.get_by_label("Viewer token").fill(tokens["viewer"])
    button(page, "Sign in").tap()

    def is_orange(*place):
        red, _, blue = colour_at(page, *place, reach_px=1)
        return red - blue > 60

    wait_until(lambda: is_blue(colour_at(page, 20, 3)))
    page.touchscreen.tap(*pixel_of(page, 20, 3))
    expect(page.locator("#tag-detail h2.name")).to_have_text(ODD)
    expect(page.locator("#tag-events .badge")).to_have_text(["Left", "Entered"])
    expect(page.locator("#tag-events .name")).to_have_text([ZONE["name"]] * 2)
    wait_until(lambda: is_orange(10, 3))
    assert not is_orange(4, 7)
    page.get_by_label("History").select_option(label="10 minutes")
    wait_until(lambda: is_orange(4, 7))
    page.get_by_label("Tag name").fill("<img src=x>")
    button(page, "Save").tap()
    expect(page.locator("#tag-detail h2.name")).to_have_text("<img src=x>")
    suits_a_finger(page)

    button(page, "Back to the list").tap()
    page.get_by_label("Venue and floor").select_option(label="<b>Depot, floor 1")
    expect(page.locator("#tag-list .name")).to_have_text(["above"])
    expect(page.locator("#plan")).to_be_hidden()
    suits_a_finger(page)
    page.get_by_label("Search tags").fill("IMG")
    page.locator("#tag-list button", has_text="floor 0").tap()
    expect(page.locator("#floor :checked")).to_have_text("<b>Depot, floor 0")
    expect(page.locator("#plan")).to_be_visible()

    def status():
        path = f"/api/v1/tags/{quote(ODD, safe='')}"
        return ask(hub.url, path, Authorization=f"Bearer {tokens['viewer']}").status

    button(page, "Erase this tag…").tap()
    assert page.locator(":is(header, #panel, dialog) :is(script, img[src=x], i)").count() == 0
    page.get_by_label("Admin token").fill(tokens["viewer"])
    button(page, "Erase").tap()
    expect(page.locator("#erase-problem")).to_contain_text("needs the admin token")
    assert status() == 200
    page.get_by_label("Admin token").fill(tokens["admin"])
    button(page, "Erase").tap()
    expect(page.locator("#no-tags")).to_have_text("No tag matches.")
    assert status() == 404
    expect(page.locator("#admin-token")).to_have_value("")
