"""The `ftm` command."""

import click

from ftmd.command_line import Commands


@click.group("ftm", cls=Commands, package="ftm_tools.commands", aliases={"normalize": "normalise"})
@click.version_option(package_name="ftmstack")
def main() -> None:
    """Indoor positioning from Wi-Fi timing. Start with `ftm demo`."""
