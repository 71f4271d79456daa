import base64
import zipfile

import pytest
from playwright.sync_api import expect

from ftm_engine.formats.venue_file import read_venue
from ftm_engine.venue import Calibration, Origin
from ftm_tools.demo.office import X_M, Y_M
from tests.ftmd.hubs import ask
from tests.ftmd.page.viewing import AWKWARD, button, pixel_of, settle


def click_at(page, x_m, y_m):
    page.mouse.click(*pixel_of(page, x_m, y_m))


def type_in(page, fields):
    for label, text in fields.items():
        page.get_by_label(label, exact=True).fill(text)
        page.keyboard.press("Tab")


def downloaded(page, folder):
    with page.expect_download() as download:
        button(page, "Download venue").click()
    path = folder / "out" / download.value.suggested_filename
    download.value.save_as(path)
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            archive.extractall(path.parent)
    return read_venue(path.parent / "venue.toml")


def test_a_venue_from_a_picture_has_the_right_geometry(bare_hub, visit, venue, tmp_path):
    page = visit(f"{bare_hub.url}/#venue", failing=["404"])
    page.locator("#plan-file").set_input_files(venue.map.image)
    expect(page.locator("#tool-hint")).to_contain_text("two points")
    button(page, "Download venue").click()
    expect(page.locator("#toast")).to_contain_text("no scale yet")

    button(page, "Place on the map").click()  # Before the scale: it must keep its spot.
    click_at(page, 3, 14)
    button(page, "Type coordinates").click()  # And this one must keep its numbers.
    type_in(page, {"x (m)": "-0.125", "y (m)": "7.5", "Height (m)": "2.75", "Name": AWKWARD[0]})
    type_in(page, {"MAC address": "02-AB-00-00-00-01", "Channel (MHz)": "5180", "Id": "40"})
    page.get_by_label("Width (MHz)").select_option("80")

    button(page, "Set scale").click()
    click_at(page, 0, 0)
    click_at(page, 24, 10)
    page.keyboard.type("26\n")
    expect(page.locator("#tool-hint")).to_contain_text("measure from")
    click_at(page, 0, 0)

    button(page, "Place on the map").click()
    click_at(page, 20, 3)
    click_at(page, 10, 3)
    button(page, "Delete").click()
    page.mouse.move(*pixel_of(page, 20, 3))
    page.mouse.down()
    page.mouse.move(*pixel_of(page, 22, 12), steps=3)
    page.mouse.up()
    type_in(page, {"Venue name": "=1+1", "Client height (m)": "1.1"})

    result = downloaded(page, tmp_path)
    assert result.map.image.read_bytes() == venue.map.image.read_bytes()
    assert (*result.map.x_m, *result.map.y_m) == pytest.approx((*X_M, *Y_M), abs=0.1)
    assert (result.name, result.client_height_m) == ("=1+1", 1.1)
    assert result.positions == {
        1: pytest.approx((3, 14, 2.2), abs=0.1),
        40: (-0.125, 7.5, 2.75),
        2: pytest.approx((22, 12, 2.75), abs=0.1),
    }
    typed = result.stations[1]
    assert (typed.name, typed.mac) == (AWKWARD[0], "02:ab:00:00:00:01")
    assert (typed.frequency_mhz, typed.width_mhz) == (5180, 80)


def test_the_hubs_venue_comes_back_whole_after_a_reload(start_hub, visit, venue, tmp_path):
    extras = {"calibrations": (Calibration(band="5", offset=-1.2),)}
    stations = tuple(
        s.model_copy(update={"name": name, "id": 2**63 - s.id, **extras})
        for s, name in zip(venue.stations, AWKWARD, strict=False)
    )
    origin = Origin(latitude=48.2082, longitude=16.3738, bearing=12)
    venue = venue.model_copy(update={"name": AWKWARD[2], "origin": origin, "stations": stations})
    page = visit(f"{start_hub(venue).url}/#venue")
    button(page, "Load the hub's venue").click()
    page.locator("#draft-stations button").nth(2).click()
    button(page, "Delete").click()
    button(page, "Undo").click()
    type_in(page, {"Client height (m)": "0.3"})
    expect(page.locator("#draft-state")).to_contain_text("This browser keeps the draft")

    page.reload()
    expect(page.locator("#draft-stations li")).to_have_count(4)
    assert page.locator("#draft-stations .name").all_text_contents() == AWKWARD
    questions = []
    page.on("dialog", lambda dialog: (questions.append(dialog.message), dialog.dismiss()))
    button(page, "Start empty").click()
    assert len(questions) == 1

    result = downloaded(page, tmp_path)
    assert result.client_height_m == 0.3
    rest = {"map": {"image"}, "client_height_m": True}
    assert result.model_dump(exclude=rest) == venue.model_dump(exclude=rest)


def test_keys_alone_make_a_venue_and_bad_input_is_refused(bare_hub, visit, tmp_path):
    page = visit(f"{bare_hub.url}/#venue", failing=["404", "400"])
    for name, kind, content, cause in [
        ("plan.pdf", "application/pdf", b"%PDF", "is not a PNG"),
        ("plan.png", "image/png", b"\x89PNG and no more", "is damaged"),
    ]:
        file = {"name": name, "mimeType": kind, "buffer": content}
        page.locator("#plan-file").set_input_files(file)
        expect(page.locator("#toast")).to_contain_text(cause)
    with (tmp_path / "huge.png").open("wb") as huge:
        huge.truncate((16 << 20) + 1)
    page.locator("#plan-file").set_input_files(tmp_path / "huge.png")
    expect(page.locator("#toast")).to_contain_text("more than 16 MiB")

    button(page, "Place on the map").press("Enter")
    for key in ("Enter", "ArrowRight", "Enter"):
        page.locator("#map").press(key)
        settle(page)
    type_in(page, {"Id": "1"})
    assert "Another station" in page.get_by_label("Id", exact=True).evaluate(
        "i => i.validationMessage"
    )
    type_in(page, {"Id": "7", "Channel (MHz)": "5181"})
    button(page, "Download venue").click()
    expect(page.locator("#toast")).to_contain_text("Station 7: 5181 MHz is not a Wi-Fi channel.")
    type_in(page, {"Channel (MHz)": ""})

    result = downloaded(page, tmp_path)
    assert result.map is None
    assert result.positions[7][0] > result.positions[1][0]
    assert result.positions[7][1] == result.positions[1][1]


PLAN = {"x": [0, 1], "y": [0, 1]}


@pytest.mark.parametrize(
    ("draft", "cause"),
    [
        ({"venue": {"station": [{"id": "7", "position": [0, 0]}]}}, "station '7' position"),
        ({"venue": {"station": [{"id": "9" * 5000, "position": [0, 0, 0]}]}}, "valid integer"),
        ({"venue": {"station": [3]}}, "station"),
        ({"venue": {"map": PLAN}}, "not a PNG"),
        ({"venue": {"map": PLAN}, "image": base64.b64encode(b"<svg/>").decode()}, "not a PNG"),
        ({"venue": {"map": "floor.png"}}, "map"),
        ({"venue": []}, "not valid"),
    ],
)
def test_a_bad_draft_is_refused_with_its_cause(bare_hub, draft, cause):
    response = ask(bare_hub.url, "/api/v1/venue/export", draft)
    assert response.status == 400
    assert cause in response.json["cause"]
