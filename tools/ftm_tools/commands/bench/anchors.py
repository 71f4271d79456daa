"""`ftm bench anchors`."""

from pathlib import Path

import click

from ftm_tools.benchmarks.figures import show
from ftm_tools.options import FILE, json_option


@click.command("anchors")
@click.argument("path", metavar="INPUT", type=FILE)
@json_option
def command(path: Path, as_json: bool) -> None:
    """The error of `ftm anchors` on a broadcast database whose stated positions are right."""
    from ftm_tools.benchmarks.anchors import figures

    click.echo("Measuring anchors…", err=True)
    show(figures(path), as_json)
