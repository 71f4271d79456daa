"""`ftm bench accuracy`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ftm_tools.options import FOLDER, json_option, print_json
from ftm_tools.progress import progress

if TYPE_CHECKING:
    from ftm_tools.benchmarks.accuracy import Check, Line

_HEADER = ("case", "reference", "live", "smooth", "ratio", "coverage", "in ellipse", "targets")


@click.command("accuracy")
@click.argument("folder", metavar="DIR", type=FOLDER)
@json_option
@click.option("--markdown", is_flag=True, help="Print the table as docs/accuracy.md holds it.")
def command(folder: Path, as_json: bool, markdown: bool) -> None:
    """Score the default tracker on the public recordings.

    The files are found by name anywhere under DIR; docs/accuracy.md says where to get them.
    """
    from ftm_tools.benchmarks.accuracy import PublicFiles
    from ftm_tools.tables import print_table

    files, lines = PublicFiles(folder), []
    with progress("Scoring") as report:
        for case in files.cases:
            lines.append(files.measure(case))
            report(len(lines) / len(files.cases))
    if as_json:
        print_json([_fields(line) for line in lines])
    elif markdown:
        for cells in (_HEADER, ["---"] * len(_HEADER), *map(_cells, lines)):
            click.echo(f"| {' | '.join(cells)} |")
    else:
        title = "Metres at 67% / 95%. Ratio: live over reference at 67%. In ellipse: live / smooth."
        print_table(_HEADER, map(_cells, lines), title)


def _fields(line: "Line") -> dict[str, Any]:
    checks = [dataclasses.asdict(check) | {"met": check.met} for check in line.checks]
    return dataclasses.asdict(line) | {"checks": checks, "met": all(c.met for c in line.checks)}


def _cells(line: "Line") -> list[str]:
    missed = [_miss(check) for check in line.checks if not check.met]
    return [
        line.case,
        *(f"{r.p67_m:.2f} / {r.p95_m:.2f}" for r in (line.reference, line.live, line.smooth)),
        f"{line.share_of_reference:.2f}",
        f"{min(line.live.coverage, line.smooth.coverage):.1%}",
        f"{line.live.inside_ellipse_95:.1%} / {line.smooth.inside_ellipse_95:.1%}",
        "MISSED: " + ", ".join(missed) if missed else "met",
    ]


def _miss(check: "Check") -> str:
    if check.at_least is not None and check.value < check.at_least:
        return f"{check.name} < {check.at_least:.3g}"
    return f"{check.name} > {check.at_most:.3g}"
