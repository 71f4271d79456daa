"""`ftmd worker`."""

from pathlib import Path

import click

from ftmd.option_types import FILE


@click.command("worker")
@click.option(
    "--config",
    type=FILE,
    required=True,
    help="A TOML file, with the servers and the user under [cluster].",
)
def command(config: Path) -> None:
    """Track tags for the hubs on a NATS cluster.

    Start one for each core, on any hosts. The workers share the hubs' partitions among themselves,
    and get the venues from the hubs. On SIGTERM a worker hands its partitions over.
    """
    from ftmd.cluster.config import load_worker_config
    from ftmd.cluster.worker import run

    run(lambda: load_worker_config(config), click.echo)
