"""`ftm bench fingerprints`."""

import dataclasses
from pathlib import Path

import click

from ftm_tools.options import FOLDER, json_option, print_json
from ftm_tools.progress import progress

_HEADER = ("case", "method", "50%", "67%", "95%", "in ellipse", "target")


@click.command("fingerprints")
@click.argument("folder", metavar="DIR", type=FOLDER)
@json_option
def command(folder: Path, as_json: bool) -> None:
    """Score the learned and inertial methods, beside 5-NN.

    The public recordings are found by name anywhere under DIR; docs/fingerprints.md and
    docs/phone-walks.md say where to get them.
    """
    from ftm_tools.benchmarks.fingerprints import measure
    from ftm_tools.tables import print_table

    with progress("Scoring") as report:
        lines = measure(folder, report)
    if as_json:
        fields = [dataclasses.asdict(line) | {"met": line.met} for line in lines]
        print_json(fields)
        return
    rows = [
        [
            line.case,
            line.method,
            *(f"{error:.2f} {line.unit}" for error in (line.p50, line.p67, line.p95)),
            "" if line.inside_ellipse_95 is None else f"{line.inside_ellipse_95:.0%}",
            "{:.2f} / {:.2f}, ".format(*line.under) + ("met" if line.met else "MISSED")
            if line.under
            else "",
        ]
        for line in lines
    ]
    print_table(_HEADER, rows, "Errors on recordings that no model was trained on")
