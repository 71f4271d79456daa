"""What `ftm normalise` prints."""

from pathlib import Path

import click

from ftm_capture.normalise import Report
from ftm_engine.measurements import Kind, Measurements
from ftm_tools.tables import print_table

_MOST_NAMED = 6


def why_nothing(logs: tuple[Path, ...], report: Report, mode: Kind | None) -> str:
    place = str(logs[0]) + (f" and {len(logs) - 1} more" if len(logs) > 1 else "")
    causes = [f"{count} {why} ({whose})" for count, why, whose in _left_out(report)]
    if not causes:
        causes = [f"No {mode + ' ' if mode else ''}measurement is logged."]
    return "\n  ".join([f"{place}: there are no rows to write.", *causes, *report.warnings()])


def _left_out(report: Report) -> list[tuple[str, str, str]]:
    rows = []
    for reason, counts in report.left_out.items():
        named = [f"{subject}: {count:,}" for subject, count in counts.most_common(_MOST_NAMED)]
        whose = ", ".join([*named, "…"] if len(counts) > _MOST_NAMED else named)
        rows.append((f"{counts.total():,}", reason.meaning, whose))
    return rows


def print_report(output: Path, measurements: Measurements, report: Report) -> None:
    click.echo(
        f"{click.format_filename(output)}: {report.rows:,} {measurements.kind} rows, "
        f"{report.client_rows:,} of them the client's, with {len(measurements.stations)} stations."
    )
    bridged = [f"restarts of {node}: {count}" for node, count in report.restarts.items()]
    if report.host_clock_steps:
        bridged.append(f"steps of a host's clock: {report.host_clock_steps}")
    if bridged:
        click.echo(f"Bridged {'; '.join(bridged)}.")
    if report.duplicates:
        click.echo(f"Duplicates used once: {report.duplicates:,}.")
    if report.left_out:
        print_table(["left out", "why", "where"], _left_out(report))


def report_as_json(measurements: Measurements, report: Report) -> dict[str, object]:
    return {
        "kind": measurements.kind,
        "rows": report.rows,
        "client_rows": report.client_rows,
        "stations": sorted(measurements.stations),
        "duplicates": report.duplicates,
        "restarts": report.restarts,
        "host_clock_steps": report.host_clock_steps,
        "left_out": report.left_out,
        "warnings": report.warnings(),
    }
