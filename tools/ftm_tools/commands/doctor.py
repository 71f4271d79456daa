"""`ftm doctor`."""

import shutil
from pathlib import Path

import click

from ftm_tools.options import FILE, json_option, print_json


@click.command("doctor")
@click.option("--iw", type=FILE, help="The iw to examine.  [default: the one on PATH]")
@json_option
def command(iw: Path | None, as_json: bool) -> None:
    """Say what this host's radios can do, and how to mend them.

    It changes nothing and sends nothing. Run it as the user that will run ftmd.
    """
    from ftm_capture.doctor.facts import gather_facts
    from ftm_capture.doctor.report import as_record, as_text

    host = gather_facts(iw)
    if as_json:
        print_json(as_record(host))
    else:
        click.echo(as_text(host, min(shutil.get_terminal_size((100, 24)).columns, 120)))
