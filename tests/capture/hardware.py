"""`pytest --hardware`: the contract suite on two real cards, with a report that can be shared."""

import json
import re
from importlib.metadata import version
from pathlib import Path

import pytest

REPORT_VERSION = 1
CONTRACT = Path(__file__).with_name("test_contract.py")
ON_CARDS = {"nl80211": "nl80211", "iw-mainline": "iw", "monitor": "monitor"}
"""The rigs that cards take the place of, and their back ends."""
_ADDRESS = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}", re.IGNORECASE)
_FOLDERS = re.compile(r"(?<![\w.])(?:/[^/\n'\"`:]+)+/")


def pytest_addoption(parser):
    option = parser.getgroup("hardware", "the radio contract on two real cards").addoption
    option("--hardware", action="store_true", help="run only the contract suite, on real cards")
    option("--client", metavar="INTERFACE", help="the card under test")
    option("--station", metavar="INTERFACE", help="another card, which responds and beacons")
    option("--distance", type=float, metavar="M", help="metres between the two cards' antennas")
    option("--frequency", type=int, default=2412, metavar="MHZ", help="the channel (2412)")
    option("--width", type=int, default=20, metavar="MHZ", help="its width (20)")
    option("--iw", type=Path, metavar="PATH", help="the iw to run, if not the one on PATH")
    option("--report", type=Path, default=Path("hardware-report.json"), metavar="FILE")


def pytest_configure(config):
    if config.option.hardware:
        config.pluginmanager.register(Run(config), "hardware-run")


class Run:
    """Keeps the tests that cards can take, and writes the report."""

    def __init__(self, config):
        from tests.capture.cards import Cards

        if getattr(config.option, "numprocesses", None):
            raise pytest.UsageError("--hardware runs one test at a time. Leave out -n.")
        self.cards, self._path, self._tests = Cards(config.option), config.option.report, {}
        try:
            self._write()
        except OSError as error:
            cause = f"cannot write {self._path}: {error.strerror}"
            raise pytest.UsageError(f"{cause}. Name another file with --report.") from None

    def pytest_ignore_collect(self, collection_path):
        return not CONTRACT.is_relative_to(collection_path) or None

    def pytest_collection_modifyitems(self, config, items):
        rigs = {
            item: item.callspec.params.get("rig") for item in items if hasattr(item, "callspec")
        }
        config.hook.pytest_deselected(items=[i for i in items if rigs.get(i) not in ON_CARDS])
        items[:] = [item for item in items if rigs.get(item) in ON_CARDS]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        if report.when == "call" or not report.passed:
            cause = call.excinfo and without_names(call.excinfo.exconly(), self.cards.names)
            self._tests[item.name] = {"outcome": report.outcome, "cause": cause}
            self._write()  # A driver may yet hang the host.
        return report

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.write_line(f"The report is in {self._path}. Read it before you send it.")

    def _write(self):
        report = {"version": REPORT_VERSION, "ftmstack": version("ftmstack")}
        report |= {**self.cards.described(), "tests": self._tests}
        self._path.write_text(json.dumps(report, indent=1) + "\n")


def without_names(text, names):
    """An interface's name can hold its address, and hostapd names its neighbours' addresses."""
    for role, name in names.items():
        text = re.sub(rf"\b{re.escape(name)}\b", role.upper(), text)
    return _FOLDERS.sub("", _ADDRESS.sub("ADDRESS", text))[:1000]
