"""The commands of `ftm record` that work on a dataset's folder, with no hub."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_engine.errors import FtmError
from ftm_tools.commands.record._options import Show, with_report, with_truth
from ftm_tools.options import FILE, FOLDER

if TYPE_CHECKING:
    from ftm_tools.recording.given_truth import GivenTruth

_folder_argument = click.argument("folder", metavar="DIR", type=FOLDER)


@click.command("truth")
@_folder_argument
@with_truth("taps", "point", "trajectory")
@with_report
def _truth(truth: "GivenTruth", show: Show, folder: Path) -> None:
    """Attach or replace a dataset's ground truth."""
    from ftmd.dataset.folder import attach_truth

    if not truth:
        raise click.UsageError("give --trajectory, --at or --taps.")
    show(attach_truth(folder, truth.read()))


@click.command("venue")
@_folder_argument
@click.argument("venue", type=FILE)
@with_report
def _venue(show: Show, folder: Path, venue: Path) -> None:
    """Rebuild a dataset with a corrected venue."""
    from ftmd.dataset.folder import replace_venue

    show(replace_venue(folder, venue))


@click.command("verify")
@_folder_argument
def _verify(folder: Path) -> None:
    """Check a dataset's files against its manifest."""
    from ftmd.dataset.manifest import read_manifest, verify

    if faults := verify(folder):
        listed = "; ".join(f"{name} is {fault}" for name, fault in faults.items())
        raise FtmError(f"{folder}: {listed}. Copy or fetch the dataset again.")
    click.echo(f"All {len(read_manifest(folder).files)} files are as the manifest says.")


COMMANDS = _truth, _venue, _verify
