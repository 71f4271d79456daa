"""`ftm simulate`: a scenario file in, a dataset out."""

import tomllib
from pathlib import Path
from typing import Any

import click

from ftm_engine.errors import FtmError, quoted
from ftm_tools.options import (
    FILE,
    Number,
    check_outputs,
    duration_option,
    output_option,
    output_stream,
    plot_option,
    seed_option,
)
from ftm_tools.progress import progress

_TIMING = ("broadcast", "two-way")


@click.command("simulate")
@click.argument("path", metavar="SCENARIO", type=FILE)
@output_option(help="Write the dataset here, not to standard output.")
@click.option(
    "--kind",
    type=click.Choice([*_TIMING, "fingerprint", "phone"]),
    help="A database CSV, a fingerprint table or a phone walk.  [default: the scenario's]",
)
@seed_option(help="Another seed gives another run.  [default: the scenario's]")
@duration_option(
    type=Number(0, min_open=True), help="Simulated seconds.  [default: the scenario's]"
)
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change any other setting, such as walk.gait=spline. Repeat it.",
)
@plot_option(help="Draw the stations, the walls and the walk here.")
def command(
    path: Path,
    output: Path | None,
    kind: str | None,
    seed: int | None,
    duration_s: float | None,
    settings: tuple[str, ...],
    plot: Path | None,
) -> None:
    """Make a simulated dataset, with its truth.

    SCENARIO is a scenario file. A venue file also serves, with the simulator's defaults.
    """
    from ftm_engine._imports import load
    from ftm_engine.sim import read_scenario
    from ftm_engine.sim.datasets import dataset_text

    changes = dict(map(_setting, settings))
    named = {"kind": kind if kind in _TIMING else None, "seed": seed, "duration": duration_s}
    scenario = read_scenario(path, changes | {k: v for k, v in named.items() if v is not None})
    check_outputs(output, plot, path, venue=scenario.venue)
    if plot:
        load("ftm_tools.plots.scenario:plot_scenario")(plot, path.name, scenario)
    with output_stream(output) as stream, progress("Simulating") as report:
        if not sum(map(stream.write, dataset_text(scenario, kind or scenario.kind, report))):
            raise FtmError(f"{path}: nothing was heard. Raise the duration or channel.reach_m.")


def _setting(text: str) -> tuple[str, Any]:
    """The value is TOML, or else a word."""
    key, equals, value = text.partition("=")
    if not equals:
        raise click.UsageError(
            f"--set takes KEY=VALUE, as in walk.gait=spline, not {quoted(text)}."
        )
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()
