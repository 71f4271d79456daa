"""A responder's statistics, from ``iw dev IFACE ftm get_stats``."""

import re
from pathlib import Path

from ftm_capture.backends.iw.program import ask
from ftm_capture.backends.nl80211.device import ResponderStatistics
from ftm_capture.radio import RadioError

_LABELS = {
    "succeeded": "Success num",
    "partly_succeeded": "Partial success num",
    "failed": "Failed num",
    "asap": "ASAP success num",
    "non_asap": "Non ASAP num",
    "total_duration_ms": "Total duration",
    "unknown_triggers": "Unknown triggers num",
}
_COUNT = re.compile(r"\t(\D+) (\d{1,20})")


def responder_statistics(program: Path, interface: str) -> ResponderStatistics:
    """What the driver has counted since the responder started.

    The last two counts are left out: iw 5.19 parses seven attributes, and prints whatever is in
    its memory for the other two.
    """
    lines = ask(program, interface, "ftm", "get_stats")
    if "FTM responder stats:" not in lines:
        raise RadioError(f"{interface} gives no responder statistics. Is it responding?")
    counts = {found[1]: int(found[2]) for line in lines if (found := _COUNT.fullmatch(line))}
    known = {name: counts.get(label) for name, label in _LABELS.items()}
    return ResponderStatistics(**known, reschedule_requests=None, out_of_window_triggers=None)
