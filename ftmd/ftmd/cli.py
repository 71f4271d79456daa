"""The `ftmd` command."""

import click

from ftmd.command_line import Commands


@click.group("ftmd", cls=Commands, package="ftmd.commands")
@click.version_option(package_name="ftmstack")
def main() -> None:
    """The ftmstack daemons."""
