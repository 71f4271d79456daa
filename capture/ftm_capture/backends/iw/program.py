"""The `iw` program: where it is, which dialect it speaks, and what its errors mean."""

import enum
import errno
import re
import time
from collections.abc import Collection, Iterable
from pathlib import Path

from ftm_capture._child import Child, checked_interface, find_program
from ftm_capture.radio import RadioError, RadioLostError
from ftm_engine.errors import quoted

_ANSWER_S = 10.0
_LONGEST_ANSWER_BYTES = 1 << 20

_FAILED = re.compile(r"command failed: (.*) \(-(\d{1,4})\)")
_LOST = {
    errno.ENODEV: "There is no such Wi-Fi interface. `iw dev` lists them.",
    errno.ENETDOWN: "The interface is down. Run `ip link set {interface} up`, and see `rfkill`.",
    errno.EIO: "The firmware has probably restarted. See the kernel's log with `dmesg`.",
    errno.ETIMEDOUT: "The firmware does not answer. See the kernel's log with `dmesg`.",
}
_OF_A_TARGET = (errno.EINVAL, errno.ERANGE, errno.EOPNOTSUPP)
_CHECK_OPTIONS = "Check the options against `ftm doctor`, and the channel against `iw phy`."
_REFUSED = {
    errno.EPERM: "Run as root, or with CAP_NET_ADMIN.",
    errno.EINVAL: f"The card does not accept the request. {_CHECK_OPTIONS}",
    errno.ERFKILL: "The radio is switched off. Run `rfkill unblock wifi`.",
    errno.EOPNOTSUPP: (
        "The driver or its firmware does not offer this. An AC8260 needs Intel's backport driver "
        "and the patched iw; later cards need the mainline iw. If it worked before an upgrade, go "
        "back to the earlier firmware. `ftm doctor` shows the versions."
    ),
}


class Dialect(enum.StrEnum):
    """Which requests an `iw` takes. Its output is recognised line by line."""

    MAINLINE = "mainline"
    INTEL = "intel"
    """Patched for Intel's backport driver and the AC8260, with or without variances."""


def find_iw(program: Path | None = None) -> Path:
    """The given program, or else the `iw` on PATH."""
    if program and program.is_file():
        program = program.absolute()  # Or "./iw", which `Path` shortens, would be sought on PATH.
    if found := find_program(program or "iw"):
        return found
    if program:
        raise RadioError(f"{program} is not a program that can be run. Check the path of iw.")
    raise RadioError("iw is not installed. Install iw, or give the path of a patched one.")


def detect_dialect(program: Path) -> Dialect:
    """Tell the dialect from the help text, which needs no card and no privilege."""
    lines, child = _run(program, "help")
    usage = "\n".join(lines)
    if "ftms_per_burst=" in usage:
        return Dialect.MAINLINE
    if "spb=" in usage:
        return Dialect.INTEL
    if "Usage:" not in usage:
        raise RadioError(f"{program} does not seem to be iw: it printed {child.last_words}.")
    raise RadioError(
        f"{program} has no `measurement ftm_request` command. Install a newer iw, "
        "or for an AC8260 give the path of the patched one."
    )


def ask(program: Path, interface: str, *command: str) -> list[str]:
    """The output of ``iw dev INTERFACE COMMAND``, a command that answers at once."""
    lines, child = _run(program, "dev", checked_interface(interface), *command)
    if status := child.stop():
        raise error_in(lines, interface) or RadioError(
            f"`iw dev {interface} {' '.join(command)}` ended with status {status}: "
            f"{child.last_words}. Check that {program} has this command."
        )
    return lines


def error_number(line: str) -> int | None:
    """The errno in iw's line ``command failed: Operation not supported (-95)``."""
    return int(failed[2]) if (failed := _FAILED.search(line)) else None


def blames_a_target(lines: Collection[str]) -> bool:
    """Whether the kernel refused what was asked of a peer. It then always says why."""
    is_explained = any(line.startswith("kernel reports:") for line in lines)
    return is_explained and any(error_number(line) in _OF_A_TARGET for line in lines)


def error_in(lines: Iterable[str], interface: str) -> RadioError | None:
    """What iw complains of, if anything, with the cure."""
    detail = ""
    for line in lines:
        if line.startswith("kernel reports:"):
            detail = f" The kernel says {quoted(line.partition(':')[2].strip(), 200)}."
        elif line.startswith("nl80211 not found"):
            return RadioError("this kernel has no Wi-Fi support loaded. Check the card's driver.")
        elif line.startswith(("Unknown parameter", "Invalid ")):
            cause = f"iw does not understand the request: {quoted(line, 200)}"
            return RadioError(f"{cause}. Leave that option out, or install a newer iw.")
        elif failed := _FAILED.search(line):
            number = int(failed[2])
            cause = f"iw failed on {interface}: {quoted(failed[1])} (-{number}).{detail}"
            if number in _LOST:
                return RadioLostError(f"{cause} {_LOST[number].format(interface=interface)}")
            if detail and number in _OF_A_TARGET:
                return RadioError(f"{cause} {_CHECK_OPTIONS}")
            return RadioError(f"{cause} {_REFUSED.get(number, 'Run `ftm doctor`.')}")
    return None


def _run(program: Path, *arguments: str) -> tuple[list[str], Child]:
    child, deadline_s = Child([program, *arguments]), time.monotonic() + _ANSWER_S
    lines: list[str] = []
    try:
        while not child.ended:
            lines += child.read(deadline_s - time.monotonic())
            if time.monotonic() > deadline_s or child.bytes_read > _LONGEST_ANSWER_BYTES:
                raise RadioError(
                    f"`{program} {' '.join(arguments)}` did not finish. Check that it is iw, "
                    "and see the kernel's log with `dmesg`."
                )
    finally:
        child.stop()
    return lines, child
