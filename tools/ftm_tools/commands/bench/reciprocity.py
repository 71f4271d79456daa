"""`ftm bench reciprocity`."""

from pathlib import Path

import click

from ftm_tools.options import FILE, json_option, print_json


@click.command("reciprocity")
@click.argument("path", metavar="INPUT", type=FILE)
@json_option
def command(path: Path, as_json: bool) -> None:
    """Score each station of a broadcast database as a tag.

    The other stations solve their clocks without it, and only their stamps of its beacons are used.
    """
    from ftm_tools.benchmarks.reciprocity import measure
    from ftm_tools.tables import print_table

    lines = measure(path)
    if as_json:
        print_json([line._asdict() for line in lines])
        return
    rows = [
        [
            str(station),
            f"{fixes:,}",
            *("" if m is None else f"{m:.2f} m" for m in metres),
            "" if inside is None else f"{inside:.0%}",
        ]
        for station, fixes, *metres, inside in lines
    ]
    header = ("station", "fixes", "50% within", "95% within", "stated error", "in 95% ellipse")
    print_table(header, rows, title="Horizontal error of each station, tracked as a tag")
