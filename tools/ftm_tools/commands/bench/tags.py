"""`ftm bench tags`."""

import dataclasses
import json

import click

from ftm_tools.options import json_option
from ftm_tools.progress import progress


@click.command("tags")
@click.option(
    "--tags",
    type=click.IntRange(1, 200_000),
    default=5000,
    show_default=True,
    metavar="N",
    help="Each sends once a second.",
)
@click.option(
    "--duration",
    "duration_s",
    type=click.IntRange(1, 3600),
    default=30,
    show_default=True,
    metavar="S",
    help="Seconds of reports in each pass.",
)
@json_option
def command(tags: int, duration_s: int, as_json: bool) -> None:
    """Simulated tags, each heard by six stations, through a real hub process.

    One pass in real time gives the latency, and one at full speed the real-time factor.
    """
    from ftm_tools.benchmarks.figures import Figure, show
    from ftm_tools.benchmarks.tags import measure

    with progress("Tracking") as report:
        result = measure(tags, duration_s, report)
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(result), indent=2))
        return
    figures = [
        Figure(name="real-time factor", value=result.realtime_factor, unit="×", at_least=1),
        Figure(name="lost", value=result.lost, unit="packets", at_most=0),
        Figure(name="latency, 99%", value=result.latency_p99_ms, unit="ms", at_most=250),
        Figure(name="hub's processor time", value=result.hub_cpu_cores, unit="cores"),
        Figure(name="hub's memory", value=result.memory_mb, unit="MB", at_most=1000),
        Figure(name="error, 50% (simulated)", value=result.error_p50_m, unit="m"),
        Figure(name="error, 95% (simulated)", value=result.error_p95_m, unit="m"),
    ]
    show(figures, as_json=False)
