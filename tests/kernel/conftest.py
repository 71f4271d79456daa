"""Fixtures of the checks that run inside the lab's guest. Only `lab.py` collects those."""

import contextlib
from pathlib import Path

import pytest
from click.testing import CliRunner

from ftm_capture.backends import open_radio
from ftm_capture.radio import RadioConfig
from ftm_tools.cli import main
from tests.kernel.hwsim import Medium, Radios, failed
from tests.kernel.system import sh


@pytest.fixture(scope="session")
def out():
    """The folder that outlives the guest."""
    if not Path("/lab/settings").is_file():
        pytest.exit("These checks change the host's radios. Run them with `make kernel-test`.", 2)
    return Path("/out")


@pytest.fixture
def stack(out):
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def radios(stack):
    """No radios yet, under the rules of the United States. A kernel warning fails the check."""
    taint = Path("/proc/sys/kernel/tainted")
    before = taint.read_text()
    sh("iw reg set US")
    yield stack.enter_context(contextlib.closing(Radios()))
    stack.close()
    assert taint.read_text() == before, "the kernel has warned: see dmesg.txt"


@pytest.fixture
def medium(stack, radios):
    """Set its `peers` to the bursts of each address. Any other gives no response."""
    medium = Medium(radios, lambda mac, _: medium.peers.get(mac, [failed()]))
    medium.peers = {}
    return stack.enter_context(contextlib.closing(medium))


@pytest.fixture
def opened(stack, radios):
    """opened(backend, device, **config): a radio that is closed after the check."""
    return lambda backend, device, **config: stack.enter_context(
        contextlib.closing(open_radio(backend, RadioConfig(device=device, **config)))
    )


@pytest.fixture
def ftm():
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
