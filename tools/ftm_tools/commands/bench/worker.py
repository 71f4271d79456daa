"""`ftm bench worker`."""

import click

from ftm_tools.options import Whole, duration_option, json_option
from ftm_tools.progress import progress


@click.command("worker")
@click.option(
    "--tags",
    type=Whole(1, 200_000),
    default=10_000,
    metavar="N",
    help="How many tags. Each sends once a second.",
)
@duration_option(type=Whole(10, 3600), default=20, help="Seconds of reports, sent in real time.")
@json_option
def command(tags: int, duration_s: int, as_json: bool) -> None:
    """Measure what a tag's report costs on a cluster.

    It starts a worker, a hub and three NATS servers on loopback, and needs nats-server.
    """
    from ftm_tools.benchmarks.figures import show
    from ftm_tools.benchmarks.worker import measure

    with progress("Tracking") as report:
        figures = measure(tags, duration_s, report)
    show(figures, as_json)
