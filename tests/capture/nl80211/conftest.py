import contextlib

import pytest

from ftm_capture.backends import open_radio
from ftm_capture.radio import RadioConfig
from tests.capture.fake_kernel import HEADER, FakeKernel


@pytest.fixture(autouse=True)
def _header(need):
    need(HEADER.is_file(), "the kernel's headers (linux-libc-dev) are not installed")


@pytest.fixture
def start():
    """start(config, **card): a fake kernel with that card, and a radio opened on it."""
    with contextlib.ExitStack() as stack:

        def start(config=None, **card):
            kernel = stack.enter_context(FakeKernel(**card))
            radio = open_radio("nl80211", config or RadioConfig(device="wlan0"))
            stack.callback(radio.close)
            return kernel, radio

        yield start
