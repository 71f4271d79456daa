import os
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from ftm_tools.cli import main

pytest_plugins = ["tests.capture.hardware"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

PUBLIC_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def missing(reason):
    """Skip for want of something outside the project, but never in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public recordings."""
    if not PUBLIC_DATA.is_dir():
        missing("the public recordings are not in ../shared/data")
    return PUBLIC_DATA


@pytest.fixture(scope="session")
def need():
    """need(condition, reason): the test cannot run unless the condition holds."""
    return lambda condition, reason: condition or missing(reason)


@pytest.fixture(scope="session")
def program():
    """program(name): the path of a system program."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    return lambda name: shutil.which(name, path=path) or missing(f"{name} is not installed")


@pytest.fixture
def ftm():
    """ftm(*arguments): run the command in this process; a traceback fails the test."""
    return lambda *arguments: CliRunner().invoke(
        main, [str(a) for a in arguments], catch_exceptions=False
    )
