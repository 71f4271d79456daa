"""`ftm normalise`: logs to a database CSV."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_capture.importers.interface import DEFAULT_PERIOD_S
from ftm_engine.errors import FtmError
from ftm_tools.options import (
    FILE,
    FILE_OR_FOLDER,
    STATION,
    Number,
    check_outputs,
    client_option,
    json_option,
    output_option,
    print_json,
    venue_option,
)
from ftm_tools.progress import progress

if TYPE_CHECKING:
    from ftm_engine.measurements import Kind

_log = logging.getLogger(__name__)


@click.command("normalise")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=FILE_OR_FOLDER)
@output_option(required=True, help="The database CSV to write.")
@venue_option(help="The stations' positions and MAC addresses.")
@click.option(
    "--mode",
    type=click.Choice(["broadcast", "two-way"]),
    help="The kind of measurement to take, if the logs hold both.",
)
@client_option
@click.option(
    "--station",
    "captures",
    metavar="ID FILE",
    type=(STATION, FILE),
    multiple=True,
    help="A pcap file that was made on this station. Any other is taken as the client's.",
)
@click.option(
    "--period",
    type=Number(1e-6, 3600),
    default=DEFAULT_PERIOD_S,
    metavar="S",
    help="Seconds between rounds of ranging, in a log that has no times.",
)
@json_option
def command(
    logs: tuple[Path, ...],
    venue_path: Path | None,
    output: Path,
    mode: Kind | None,
    client: str | None,
    captures: tuple[tuple[int, Path], ...],
    period: float,
    as_json: bool,
) -> None:
    """Merge logs into a database CSV, and report what was left out.

    Each LOG is a file or a folder: raw logs of any number of nodes, saved `iw` output, pcap or
    pcapng, ESP-IDF FTM reports or Android RTT CSV logs. Without --venue, stations stand where
    their beacons say.
    """
    from ftm_capture.normalise import normalise_logs
    from ftm_engine.formats.database import write_database
    from ftm_engine.formats.venue_file import read_venue
    from ftm_tools.reports.normalise import print_report, report_as_json, why_nothing
    from ftm_tools.workflows.known_distances import is_log

    if output.is_file() and is_log(output):
        raise FtmError(f"{output} is a log, and would be lost. Give -o another name.")
    venue = read_venue(venue_path) if venue_path else None
    check_outputs(output, None, *logs, venue_path, venue=venue)
    with progress("Normalising") as on_progress:
        result = normalise_logs(
            logs,
            venue,
            kind=mode,
            client=client,
            captures={path: station for station, path in captures},
            period_s=period,
            on_progress=on_progress,
        )
    report = result.report
    if not report.rows:
        raise FtmError(why_nothing(logs, report, mode))
    write_database(output, result.measurements)
    for warning in report.warnings():
        _log.warning(warning)
    if as_json:
        print_json(report_as_json(result.measurements, report))
    else:
        print_report(output, result.measurements, report)
