"""A comparison as one HTML file, which runs no script and loads nothing."""

import base64
import importlib.metadata
import tempfile
from collections.abc import Callable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from ftm_tools.comparison.ranking import Comparison, Result
from ftm_tools.comparison.table import legend, reasons, table
from ftm_tools.plots.comparison import colour_of, plot_errors, plot_tracks

_KINDS = {"fingerprint": "fingerprint table", "phone": "phone walk"}
_TRACKS = (
    '<p class="legend">Dots are fixes, triangles are stations, and any truth is dark. '
    "Stray fixes may lie outside the frame.</p>"
)


def report(comparison: Comparison, flags: Sequence[str]) -> bytes:
    """`flags` are the options that were given."""
    rows, count = comparison.recording.measurements, len(comparison.results)
    facts = [_KINDS.get(rows.kind, f"{rows.kind} database"), f"{len(rows):,} rows"]
    if rows.stations:
        facts.append(f"{len(rows.stations):,} stations")
    facts += flags
    errors = _figure("Error", plot_errors, comparison) if comparison.scored else ""
    page = Template((files(__package__) / "report.html").read_text("utf-8")).substitute(
        name=escape(comparison.name),
        count="1 method" if count == 1 else f"{count} methods",
        facts="".join(f"<li>{escape(fact)}</li>" for fact in facts),
        warnings="".join(f'<p class="warning">{escape(w)}</p>' for w in comparison.warnings),
        table=_table(comparison),
        legend=escape(legend(comparison)),
        figures=errors + _figure("Tracks", plot_tracks, comparison, _TRACKS),
        left_out=_left_out(comparison),
        version=importlib.metadata.version("ftmstack"),
    )
    return page.encode(errors="replace")


def _table(comparison: Comparison) -> str:
    header, rows = table(comparison)
    kinds = ["text" if name in ("method", "given") else "number" for name in header]
    head = "".join(f'<th class="{k}">{escape(n)}</th>' for k, n in zip(kinds, header, strict=True))
    lines = [f"<thead><tr>{head}</tr></thead>"]
    for rank, (result, row) in enumerate(zip(comparison.results, rows, strict=True)):
        cells = [f'<td class="{k}">{escape(c)}</td>' for k, c in zip(kinds, row, strict=True)]
        lines.append(f"<tr>{_method(result, rank)}{''.join(cells[1:])}</tr>")
    return "\n".join(lines)


def _method(result: Result, rank: int) -> str:
    return (
        f'<th scope="row" style="--colour: {colour_of(rank)}">{escape(result.method)}'
        f"<small>{escape(result.summary)}</small></th>"
    )


def _left_out(comparison: Comparison) -> str:
    items = "".join(
        f"<dt>{escape(', '.join(methods))}</dt><dd><b>{cause}:</b> {escape(reason)}</dd>"
        for cause, methods, reason in reasons(comparison)
    )
    return f"<section><h2>Left out</h2><dl>{items}</dl></section>" if items else ""


def _figure(
    title: str, plot: Callable[[Path, Comparison], None], comparison: Comparison, note: str = ""
) -> str:
    with tempfile.TemporaryDirectory() as folder:
        plot(path := Path(folder, "figure.png"), comparison)
        source = f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
    image = f'<img alt="{title}, by method" src="{source}">'
    return f'<section><h2>{title}</h2><div class="wide">{image}</div>{note}</section>'
