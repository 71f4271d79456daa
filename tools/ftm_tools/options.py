"""Options that several subcommands share, so that they read and behave alike."""

import contextlib
import functools
import itertools
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from ftm_engine._imports import load
from ftm_engine.atomic import atomic_output
from ftm_engine.errors import FtmError
from ftm_engine.units import MAX_METRES
from ftmd.option_types import FILE as FILE
from ftmd.option_types import FILE_OR_FOLDER as FILE_OR_FOLDER
from ftmd.option_types import FOLDER as FOLDER
from ftmd.option_types import PORT as PORT
from ftmd.option_types import STATION as STATION
from ftmd.option_types import CommaList as CommaList
from ftmd.option_types import Number as Number
from ftmd.option_types import Whole as Whole

if TYPE_CHECKING:
    from ftm_engine.venue import Venue

METRES = Number(-MAX_METRES, MAX_METRES)


def _joined(_context: object, _option: object, lists: Iterable[Iterable[Any]]) -> tuple[Any, ...]:
    return tuple(itertools.chain.from_iterable(lists))


_list_option = functools.partial(click.option, multiple=True, callback=_joined)
"""It may be repeated too: ``--exclude 1 --exclude 6`` is ``--exclude 1,6``."""

# Call these with each command's own `help`.
output_option = functools.partial(click.option, "-o", "--output", type=FILE)
out_option = functools.partial(click.option, "-o", "--out", type=FOLDER)
plot_option = functools.partial(click.option, "--plot", type=FILE)
venue_option = functools.partial(click.option, "--venue", "venue_path", type=FILE, metavar="VENUE")
height_option = functools.partial(click.option, "--height", type=METRES, metavar="Z")
seed_option = functools.partial(click.option, "--seed", type=Whole(0), metavar="N")
duration_option = functools.partial(click.option, "--duration", "duration_s", metavar="S")
exclude_option = functools.partial(
    _list_option, "--exclude", type=CommaList(STATION), metavar="ID,…"
)
methods_option = functools.partial(
    _list_option, "--method", "methods", type=CommaList(click.STRING), metavar="NAME,…"
)

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")
jobs_option = click.option(
    "--jobs", type=Whole(1, 1024), metavar="N", help="Processes to use.  [default: one a core]"
)
cell_option = click.option(
    "--cell",
    type=Number(1e-6, 1e4),
    metavar="M",
    help="The size of a fingerprint table's grid cell, for errors in metres.",
)
client_option = click.option(
    "--client", metavar="NAME", help="The client to take, if the logs are of several."
)


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def output_stream(output: Path | None) -> contextlib.AbstractContextManager[BinaryIO]:
    """The file of `-o`, which appears whole or not at all; or else standard output."""
    return atomic_output(output) if output else contextlib.nullcontext(sys.stdout.buffer)


def check_outputs(
    output: Path | None, plot: Path | None, *inputs: Path | None, venue: "Venue | None" = None
) -> None:
    """Refuse, before the long work, a `-o` or `--plot` that cannot be written or must not be."""
    for target in filter(None, (output, plot)):
        refuse_overwriting(target, *inputs, venue.map.image if venue and venue.map else None)
        if not (target.exists() or target.resolve().parent.is_dir()):
            raise FtmError(f"cannot write {target}: its folder does not exist.")
    if output and plot and output.resolve() == plot.resolve():
        raise click.UsageError("--plot and -o need different names.")
    if plot:
        load("ftm_tools.plots.canvas:picture_format")(plot)


def refuse_overwriting(output: Path | None, *inputs: Path | None) -> None:
    """Stop before an output replaces one of the files that it is made from."""
    for source in inputs:
        if output and source and output.is_file() and source.exists() and output.samefile(source):
            raise click.UsageError(f"{output} is also an input. Choose another name to write to.")
