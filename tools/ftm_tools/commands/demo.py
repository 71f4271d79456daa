"""`ftm demo`: the whole product on mock radios."""

import math
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_tools.options import PORT, Number, Whole, duration_option, out_option, seed_option

if TYPE_CHECKING:
    from ftmd.testing import Lab

_USUAL_DURATION_S = 120.0


@click.command("demo")
@out_option(default="demo-out", help="The folder to write.")
@duration_option(
    type=Number(2, 14_400), help="Simulated seconds.  [default: 120; with --live, until Ctrl-C]"
)
@seed_option(default=0, help="Another seed gives another run.")
@click.option("--live", is_flag=True, help="Run the real daemons on mock air, with the live map.")
@click.option(
    "--port",
    type=PORT,
    metavar="P",
    help="The live map's port; 0 takes a free one.  [default: 8470]",
)
@click.option(
    "--tags", type=Whole(0, 32), default=0, metavar="N", help="With --live, run this many tags too."
)
def command(
    out: Path, duration_s: float | None, seed: int, live: bool, port: int | None, tags: int
) -> None:
    """Record, normalise and track a mock office, with no hardware.

    Six stations and a walking client run on mock radios, first in broadcast and then in two-way
    mode. The folder gets their raw logs, databases with truth, fixes, the venue and a picture.

    With --live they are real daemons with a hub, in real time, and it prints the map's address.
    """
    if live:
        _run_live(out, duration_s or math.inf, seed, port, tags)
    elif port is not None:
        raise click.UsageError("--port is the live map's. Add --live.")
    elif tags:
        raise click.UsageError("tags need the hub. Add --live.")
    else:
        _run_recorded(out, duration_s or _USUAL_DURATION_S, seed)


def _run_live(out: Path, duration_s: float, seed: int, port: int | None, tags: int) -> None:
    from ftm_tools.demo.live import run_live
    from ftmd.messages import DEFAULT_PORT

    def announce(lab: "Lab") -> None:
        click.echo("The live map is at this address. Ctrl-C stops the demo.", err=True)
        click.echo(lab.url)
        air, truth, walk = map(_quoted, (lab.socket_path, lab.truth_path(), lab.folder / "walk"))
        click.echo(
            f"\nConfigurations and logs are in {click.format_filename(lab.folder)}.\n"
            "In another terminal, record a dataset, or watch a station fall silent:\n\n"
            f"  ftm record --hub {lab.url} --trajectory {truth} --offset 0 -o {walk}\n"
            f"  ftmd fault vanish --station 3 --duration 30 --socket {air}\n",
            err=True,
        )

    run_live(out, DEFAULT_PORT if port is None else port, duration_s, seed, tags, announce)


def _run_recorded(out: Path, duration_s: float, seed: int) -> None:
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


def _quoted(path: Path) -> str:
    return shlex.quote(click.format_filename(path))


def _next_steps(out: Path) -> str:
    activate = Path(sys.prefix, "bin", "activate")  # `make demo` leaves `ftm` off the PATH.
    setup = [("source", activate)] if activate.is_file() and not shutil.which("ftm") else []
    commands = [
        *(f"{verb} {_quoted(at)}" for verb, at in [*setup, ("cd", out)]),
        "ftm evaluate broadcast/fixes.csv --truth broadcast/database.csv",
        "ftm locate two-way/database.csv --venue venue.toml --smooth -o new.csv --plot new.png",
        "ftm normalise broadcast/*.jsonl --venue venue.toml -o merged.csv",
    ]
    return (
        f"\nThe picture is {click.format_filename(out / 'demo.png')}.\n"
        "Beside it are each mode's raw logs, database and fixes. Try next:\n\n  "
    ) + "\n  ".join(commands)
