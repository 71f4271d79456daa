"""What an administrator does to the guest."""

import contextlib
import os
import subprocess
from pathlib import Path

_NOBODY = 65534


def sh(words):
    """The output of a command that must succeed."""
    done = subprocess.run(words.split(), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
    return done.stdout


def block(interface):
    """As `rfkill block` does."""
    (switch,) = Path(f"/sys/class/net/{interface}/phy80211").glob("rfkill*/soft")
    switch.write_text("1")


@contextlib.contextmanager
def unprivileged():
    """Be an ordinary user, with no capability, for a while."""
    os.setresuid(_NOBODY, _NOBODY, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
