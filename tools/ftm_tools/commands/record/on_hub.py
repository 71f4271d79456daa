"""The commands of `ftm record` that ask the hub."""

import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_engine.errors import quoted
from ftm_tools.commands.record._options import (
    Show,
    json_text,
    name_option,
    with_hub,
    with_report,
    with_truth,
)
from ftm_tools.options import Number, json_option, out_option

if TYPE_CHECKING:
    from ftm_tools.recording.given_hub import GivenHub
    from ftm_tools.recording.given_truth import GivenTruth

_log = logging.getLogger(__name__)


@click.command("start")
@name_option
@with_truth("point")
@with_hub
def _start(recorder: "GivenHub", truth: "GivenTruth", name: str | None) -> None:
    """Start a recording, leave it on, and print its id."""
    from ftm_tools.recording.steps import start

    click.echo(start(recorder, name, truth).id)


@click.command("stop")
@out_option(help="Also write the dataset here.")
@with_hub
@with_report
def _stop(recorder: "GivenHub", show: Show, out: Path | None) -> None:
    """Stop the recording that is on, and print its report."""
    from ftm_tools.recording.steps import fetch

    if (entry := recorder.find()).stop is not None:
        _log.warning("No recording is on. The newest, %s, had been stopped.", quoted(entry.name))
    entry = recorder.stop(entry)
    show(fetch(recorder, entry, out) if out else recorder.report(entry))


@click.command("list")
@with_hub
@json_option
def _list(recorder: "GivenHub", as_json: bool) -> None:
    """List the hub's recordings."""
    from ftm_tools.tables import print_table
    from ftmd.dataset.report_text import printable

    listing = recorder.listing()
    rows = [
        (
            str(entry.id),
            printable(entry.name),
            time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(entry.start)),
            f"{(entry.stop or listing.now) - entry.start:.0f} s{'' if entry.stop else ', on'}",
        )
        for entry in listing.recordings
    ]
    if as_json:
        click.echo(json_text(listing.recordings))
    elif rows:
        print_table(["id", "name", "started", "length"], rows)
    else:
        _log.info("The hub has no recording.")


@click.command("fetch")
@click.argument("which", metavar="[ID|NAME]", required=False)
@out_option(required=True, help="A new folder, or this recording's own, to bring up to date.")
@click.option(
    "--wait",
    type=Number(0, 1e7),
    default=0,
    metavar="S",
    help="Wait this many seconds for late nodes.",
)
@with_hub
@with_report
def _fetch(recorder: "GivenHub", show: Show, which: str | None, out: Path, wait: float) -> None:
    """Write a recording's dataset.

    With no id or name, it is the one in DIR already, or else the newest.
    """
    from ftm_tools.recording.steps import fetch
    from ftmd.dataset.manifest import MANIFEST, read_manifest

    if which is None and (out / MANIFEST).exists():
        which = str(read_manifest(out).id)
    show(fetch(recorder, recorder.find(which), out, wait))


@click.command("delete")
@click.argument("which", metavar="ID|NAME")
@with_hub
def _delete(recorder: "GivenHub", which: str) -> None:
    """Forget a recording, so that the hub may drop its data.

    Folders that were fetched stay.
    """
    recorder.delete(entry := recorder.find(which))
    _log.info("Deleted recording %d, %s.", entry.id, quoted(entry.name))


COMMANDS = _start, _stop, _list, _fetch, _delete
