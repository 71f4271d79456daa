"""The pytest fixture `ftm_lab`. Every pytest run loads this, so it imports the lab only on use."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from ftmd.testing.lab import Lab


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "ftm_lab(**options): the options of ftmd.testing.Lab")


@pytest.fixture
def ftm_lab(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator["Lab"]:
    """A running ftmd.testing.Lab: mock air, a hub, stations and a client, as real processes."""
    from ftmd.testing.lab import Lab

    marker = request.node.get_closest_marker("ftm_lab")
    with Lab(tmp_path_factory.mktemp("lab"), **(marker.kwargs if marker else {})) as lab:
        yield lab
    for process in lab.processes.values():  # pytest shows this only if the test failed.
        print(f"--- {process.name}\n{process.output}", end="")
