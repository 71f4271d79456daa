"""What `ftmd bsta`, `ftmd csta` and `ftmd tag` share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ftm_engine._imports import load
from ftmd.option_types import FILE
from ftmd.service import Service

if TYPE_CHECKING:
    from ftmd.node.daemon import Daemon


def node_command(name: str, help: str) -> click.Command:
    """The command for the role of this name in `ftmd.node`."""

    @click.command(name, help=help)
    @click.argument("path", metavar="[CONFIG]", type=FILE, required=False)
    @click.option("--config", type=FILE, help="The TOML configuration, in place of CONFIG.")
    @click.option("--check", is_flag=True, help="Check the configuration and its files, and exit.")
    def command(path: Path | None, config: Path | None, check: bool) -> None:
        chosen = path or config
        if chosen is None or (path and config):
            raise click.UsageError(f"name one configuration, as in: ftmd {name} {name}.toml")
        if check:
            folder = _daemon(name, chosen, Service()).setup.folder
            click.echo(f"{chosen} is in order. The node would log to {folder}.")
            return
        with Service() as service:  # Before the slow imports, so that an early signal is heeded.
            with service.busy(limit_s=300):
                daemon = _daemon(name, chosen, service)
            daemon.run()

    return command


def _daemon(name: str, path: Path, service: Service) -> "Daemon[Any]":
    from ftmd.node.daemon import Daemon

    model = load(f"ftmd.node.config:{name.title()}Config")
    return Daemon(path, model, load(f"ftmd.node.{name}:{name.title()}"), service)
