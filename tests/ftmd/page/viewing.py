"""Using the page as a person does: by what is on the screen."""

import io
import re

import msgspec
import numpy as np
from PIL import Image

from ftm_tools.demo.office import X_M, Y_M
from tests.ftmd.hubs import a_report, ask

AWKWARD = ["<script>alert(1)</script>", "=1+1", "a \"b\" 'c' \\ \n[[station]]\nid = 9", "é/../?#😀"]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


_FRAME = "await new Promise(done => requestAnimationFrame(() => setTimeout(done)));"


def settle(page):
    """Wait for a resize to be noticed and drawn."""
    page.evaluate(f"async () => {{ {_FRAME * 2} }}")


def plan_box(page):
    """Once it is shown and has settled. One call to the browser, as tests ask very often."""
    return page.evaluate(f"""async () => {{
      const plan = document.getElementById("plan");
      while (plan.hidden) {{ {_FRAME} }}
      {_FRAME * 2}
      return plan.getBoundingClientRect().toJSON();
    }}""")


def pixel_of(page, x_m, y_m):
    """Where a point of the demo office is, judged by where its picture lies."""
    box = plan_box(page)
    across, down = (x_m - X_M[0]) / np.ptp(X_M), (Y_M[1] - y_m) / np.ptp(Y_M)
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def colour_at(page, x_m, y_m, reach_px=0):
    """The mean of the pixels within reach."""
    x, y = (round(at) - reach_px for at in pixel_of(page, x_m, y_m))
    side = 2 * reach_px + 1
    shot = page.screenshot(clip={"x": x, "y": y, "width": side, "height": side})
    return np.mean(Image.open(io.BytesIO(shot)).convert("RGB"), axis=(0, 1)).tolist()


def is_blue(colour):
    return colour[2] - colour[0] > 15


def poll_now(page):
    """As when the tab comes back into view. It spares the wait for the next second."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def suits_a_finger(page):
    """Nothing sticks out of a phone's screen, and every control is large enough and has a name."""
    assert page.evaluate("document.documentElement.scrollWidth") == 380
    targets = page.locator(":is(button, input, select, summary, nav a):visible")
    sizes = targets.evaluate_all("all => all.map(t => Math.min(t.offsetWidth, t.offsetHeight))")
    assert min(sizes) >= 44
    tree = page.locator("body").aria_snapshot()
    assert not re.findall(r"- (?:button|link|textbox|searchbox|spinbutton|combobox)(?! \")", tree)


def token_files(folder, *roles):
    """The tokens by role, and the hub's settings that name their files."""
    tokens = {role: role * 10 for role in roles}
    for role, token in tokens.items():
        (folder / role).write_text(token)
        (folder / role).chmod(0o600)
    return tokens, {f"{role}_token_file": folder / role for role in roles}


def report_fixes(url, fixes, **headers):
    report = a_report(fixes[0].id, status={"role": "csta"}, fixes=msgspec.to_builtins(fixes))
    assert ask(url, "/api/v1/reports", report, **headers).status == 200
