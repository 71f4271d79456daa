"""`ftm record`: a dataset from all nodes, through the hub."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ftm_tools.commands.record import in_folder, on_hub
from ftm_tools.commands.record._options import (
    Show,
    name_option,
    with_hub,
    with_report,
    with_truth,
)
from ftm_tools.options import Number, duration_option, out_option

if TYPE_CHECKING:
    from ftm_tools.recording.given_hub import GivenHub
    from ftm_tools.recording.given_truth import GivenTruth


def _unless_a_command_follows(callback: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(callback)
    def wrapped(**options: Any) -> None:
        context = click.get_current_context()
        if not context.invoked_subcommand:
            callback(**options)
        elif click.core.ParameterSource.COMMANDLINE in map(context.get_parameter_source, options):
            raise click.UsageError(f"put the options after `{context.invoked_subcommand}`.")

    return wrapped


@click.group(
    "record",
    commands=[*on_hub.COMMANDS, *in_folder.COMMANDS],
    invoke_without_command=True,
    subcommand_metavar="[COMMAND ...]",
)
@_unless_a_command_follows
@out_option(help="The new folder to write.")
@duration_option(type=Number(0.1, 1e7), help="Stop after this many seconds.")
@name_option
@with_truth("waypoints", "point", "trajectory")
@with_hub
@with_report
def command(
    recorder: "GivenHub",
    truth: "GivenTruth",
    show: Show,
    out: Path | None,
    duration_s: float | None,
    name: str | None,
) -> None:
    """Record a dataset on all nodes, and judge its quality.

    `ftm record -o DIR` records until Enter, Ctrl-C or --duration. The commands below do the same
    in steps, and mend a dataset afterwards.
    """
    from ftm_tools.recording.steps import record

    if out is None:
        raise click.UsageError("give -o DIR to record, or a command. See `ftm record --help`.")
    show(record(recorder, out, name, truth, duration_s))
