"""`ftm demo`: the whole product on mock radios."""

import shlex
import shutil
import sys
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
    activate = Path(sys.prefix, "bin", "activate")  # `make demo` leaves `ftm` off the PATH.
    setup = [("source", activate)] if activate.is_file() and not shutil.which("ftm") else []
    commands = [
        *(f"{verb} {shlex.quote(click.format_filename(at))}" for verb, at in [*setup, ("cd", out)]),
        "ftm evaluate broadcast/fixes.csv --truth broadcast/database.csv",
        "ftm locate two-way/database.csv --venue venue.toml --smooth -o new.csv --plot new.png",
        "ftm normalise broadcast/*.jsonl --venue venue.toml -o merged.csv",
    ]
    return (
        f"\nThe picture is {click.format_filename(out / 'demo.png')}.\n"
        "Beside it are each mode's raw logs, database and fixes. Try next:\n\n  "
    ) + "\n  ".join(commands)
