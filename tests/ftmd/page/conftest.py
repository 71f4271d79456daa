import contextlib
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from ftm_engine.formats.venue_file import write_venue
from ftm_tools.demo.office import draw_floor_plan, office_scenario
from tests.ftmd.hubs import running_hub

PATIENCE_MS = 60_000
PHONE = {"viewport": {"width": 380, "height": 740}, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")  # No wider: Playwright holds this thread's event loop.
def browser(program):
    expect.set_options(timeout=PATIENCE_MS)
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    path = shutil.which("chromium-headless-shell") or program("chromium")  # The first is faster.
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture(scope="session")
def venue(tmp_path_factory):
    draw_floor_plan(image := tmp_path_factory.mktemp("plan") / "floor.png")
    return office_scenario(image, 60, 0).venue


@pytest.fixture(scope="module")
def bare_hub(tmp_path_factory):
    """With no venue, for tests that leave it as it is."""
    with running_hub(tmp_path_factory.mktemp("hub")) as hub:
        yield hub


@pytest.fixture
def start_hub(tmp_path):
    """start_hub(venue, **settings). Ask for it before `visit`, so that it outlives the page."""
    with contextlib.ExitStack() as stack:

        def start(venue=None, **settings):
            if venue:
                write_venue(tmp_path / "venue.toml", venue)
                settings["venue"] = tmp_path / "venue.toml"
            return stack.enter_context(running_hub(tmp_path, **settings))

        yield start


@pytest.fixture
def visit(browser):
    """visit(url): a page that must log no error and ask nothing of another origin.

    The browser logs every failed request, so `failing` names the failures that a test causes.
    """
    faults, contexts = [], []

    def visit(url, phone=False, failing=(), **options):
        def logged(message):
            if message.type in ("error", "warning") and not any(f in message.text for f in failing):
                faults.append(message.text)

        def asked(request):
            if urlsplit(request.url.removeprefix("blob:"))[:2] != urlsplit(url)[:2]:
                faults.append(request.url)

        contexts.append(browser.new_context(**(PHONE if phone else {}), **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", logged)
        page.on("pageerror", faults.append)
        page.on("request", asked)
        page.goto(url)
        return page

    yield visit
    seen = list(faults)
    for context in contexts:
        context.close()
    assert seen == []
