"""The quality report in words. Names are quoted, so none can start a line or move a cursor."""

import textwrap
from collections.abc import Iterator

from ftm_engine.errors import quoted
from ftmd.dataset.messages import ClientQuality, Quality

_COLUMNS = "station", "rows", "lost", "silent", "bias", "spread"


def report_text(quality: Quality) -> str:
    lines = [*_wrapped(quality.summary, ""), ""]
    for finding in quality.findings:
        lines += _wrapped(f"{finding.cause}. {finding.cure}", f"{finding.level:<12}")
    if quality.findings:
        lines.append("")
    lines.append(f"Recording {quoted(quality.name, 200)}, {quality.duration_s:.1f} s")
    for client in quality.clients:
        lines += _client_lines(client)
    return "\n".join(lines) + "\n"


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _wrapped(text: str, label: str) -> list[str]:
    below = " " * max(len(label), 2)
    return textwrap.wrap(
        printable(text), 100, initial_indent=label, subsequent_indent=below, break_on_hyphens=False
    )


def _client_lines(client: ClientQuality) -> Iterator[str]:
    yield ""
    yield (
        f"Client {quoted(client.name, 200)}: {client.rows:,} {printable(client.kind)} rows, "
        f"{client.fixes:,} live fixes"
    )
    if client.truth:
        offset = client.offset
        shift = f", offset {offset.seconds:+.3f} s ({offset.basis})" if offset else ""
        yield f"Truth from {client.truth} on {client.truth_share:.0%} of the rows{shift}"
    if client.live_p67_m is not None:
        yield f"Live error: {client.live_p67_m:.2f} m at 67%, {client.live_p95_m:.2f} m at 95%"
    yield "".join(f"{title:>10}" for title in _COLUMNS)
    for station in client.stations:
        cells = (
            str(station.id),
            f"{station.rows:,}",
            "-" if station.loss is None else f"{station.loss:.0%}",
            f"{sum(ended - begun for begun, ended in station.silences):.0f} s",
            "-" if station.bias_m is None else f"{station.bias_m:+.1f} m",
            "-" if station.spread_m is None else f"{station.spread_m:.1f} m",
        )
        yield "".join(f" {cell:>9}" for cell in cells)
