"""`ftm demo`: the whole product on mock radios."""

import shlex
from pathlib import Path

import click

from ftm_tools.options import FOLDER, Number


@click.command("demo")
@click.option("--out", type=FOLDER, default="demo-out", show_default=True, help="Where to write.")
@click.option(
    "--duration",
    "duration_s",
    type=Number(2, 14_400),
    default=120,
    show_default=True,
    metavar="S",
    help="Simulated seconds.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Another gives another run."
)
def command(out: Path, duration_s: float, seed: int) -> None:
    """Record, normalise and track a mock office. It needs no hardware.

    Six stations and a walking client run on mock radios, first in broadcast and then in two-way
    mode. The folder gets their raw logs, databases with truth, fixes, the venue and a picture.
    """
    click.echo(f"A client walks past six mock stations for {duration_s:g} simulated s…", err=True)
    from ftm_tools.demo.run import run_demo
    from ftm_tools.tables import print_table

    rows = [
        (
            outcome.kind,
            f"{len(outcome.recording.measurements):,}",
            f"{outcome.score.fixes:,}",
            f"{outcome.score.horizontal.p67_m:.2f} m",
            f"{outcome.score.horizontal.p95_m:.2f} m",
        )
        for outcome in run_demo(out, duration_s, seed)
    ]
    click.echo()
    header = ("mode", "measurements", "fixes", "67% within", "95% within")
    print_table(header, rows, title="Horizontal error (simulated)")
    click.echo(_next_steps(out))


def _next_steps(out: Path) -> str:
    from ftm_tools.demo.run import DATABASE, FIXES, PICTURE, VENUE

    def at(*names: str) -> str:
        return shlex.quote(click.format_filename(out.joinpath(*names)))

    return f"""
The picture is {at(PICTURE)}. The folders beside it hold each mode's raw logs,
database and fixes. Try next:

  ftm evaluate {at("broadcast", FIXES)} --truth {at("broadcast", DATABASE)}
  ftm locate {at("two-way", DATABASE)} --venue {at(VENUE)} --smooth -o smooth.csv --plot smooth.png
  ftm normalise {at("broadcast")}/*.jsonl --venue {at(VENUE)} -o merged.csv"""
