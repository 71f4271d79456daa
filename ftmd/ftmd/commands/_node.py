"""What `ftmd bsta` and `ftmd csta` share."""

from pathlib import Path

import click

from ftm_engine._imports import load
from ftmd.service import Service

_FILE = click.Path(dir_okay=False, path_type=Path)


def node_command(name: str, help: str) -> click.Command:
    """The command for the role of this name in `ftmd.node`."""

    @click.command(name, help=help)
    @click.argument("path", metavar="CONFIG.toml", type=_FILE, required=False)
    @click.option("--config", type=_FILE, help="Another way to name the configuration.")
    @click.option("--check", is_flag=True, help="Check the configuration and its files, and exit.")
    def command(path: Path | None, config: Path | None, check: bool) -> None:
        chosen = path or config
        if chosen is None or (path and config):
            raise click.UsageError(f"Name one configuration, as in: ftmd {name} {name}.toml")
        with Service() as service:  # Before the slow imports, so that an early signal is heeded.
            with service.busy(limit_s=300):
                model = load(f"ftmd.node.config:{name.title()}Config")
                role = load(f"ftmd.node.{name}:{name.title()}")
                daemon = load("ftmd.node.daemon:Daemon")(chosen, model, role, service)
            if check:
                click.echo(f"{chosen} is in order. The node would log to {daemon.setup.folder}.")
            else:
                daemon.run()

    return command
