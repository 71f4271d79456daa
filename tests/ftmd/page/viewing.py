"""Using the page as a person does: by what is on the screen."""

import io

import msgspec
import numpy as np
from PIL import Image

from ftm_tools.demo.office import X_M, Y_M
from tests.ftmd.hubs import a_report, ask, wait_until

AWKWARD = ["<script>alert(1)</script>", "=1+1", "a \"b\" 'c' \\ \n[[station]]\nid = 9", "é/../?#😀"]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def settle(page):
    """Wait for a resize to be noticed and drawn."""
    for _ in range(2):
        page.evaluate("() => new Promise(done => requestAnimationFrame(() => setTimeout(done)))")


def plan_box(page):
    wait_until(page.locator("#plan").is_visible)
    settle(page)
    return page.locator("#plan").bounding_box()


def pixel_of(page, x_m, y_m):
    """Where a point of the demo office is, judged by where its picture lies."""
    box = plan_box(page)
    across, down = (x_m - X_M[0]) / np.ptp(X_M), (Y_M[1] - y_m) / np.ptp(Y_M)
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def colour_at(page, x_m, y_m):
    x, y = pixel_of(page, x_m, y_m)
    shot = page.screenshot(clip={"x": round(x), "y": round(y), "width": 1, "height": 1})
    return Image.open(io.BytesIO(shot)).convert("RGB").getpixel((0, 0))


def report_fixes(url, fixes, **headers):
    report = a_report(fixes[0].id, status={"role": "csta"}, fixes=msgspec.to_builtins(fixes))
    assert ask(url, "/api/v1/reports", report, **headers).status == 200
