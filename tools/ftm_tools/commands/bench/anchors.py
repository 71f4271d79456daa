"""`ftm bench anchors`."""

from pathlib import Path

import click

from ftm_tools.benchmarks.figures import show
from ftm_tools.options import FILE, json_option


@click.command("anchors")
@click.argument("path", metavar="INPUT", type=FILE)
@json_option
def command(path: Path, as_json: bool) -> None:
    """Score `ftm anchors` on a broadcast database.

    The positions that INPUT states are taken as the truth.
    """
    from ftm_tools.benchmarks.anchors import figures

    click.echo("Measuring anchors…", err=True)
    show(figures(path), as_json)
