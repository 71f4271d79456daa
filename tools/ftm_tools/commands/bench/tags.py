"""`ftm bench tags`."""

import dataclasses

import click

from ftm_tools.options import Whole, duration_option, json_option, print_json
from ftm_tools.progress import progress


@click.command("tags")
@click.option(
    "--tags",
    type=Whole(1, 200_000),
    default=5000,
    metavar="N",
    help="How many tags. Each sends once a second.",
)
@duration_option(type=Whole(1, 3600), default=30, help="Seconds of reports in each pass.")
@json_option
def command(tags: int, duration_s: int, as_json: bool) -> None:
    """Time a real hub process with many simulated tags.

    Six stations hear each. One pass in real time gives the latency, and one at full speed the
    real-time factor.
    """
    from ftm_tools.benchmarks.figures import Figure, show
    from ftm_tools.benchmarks.tags import measure

    with progress("Tracking") as report:
        result = measure(tags, duration_s, report)
    if as_json:
        print_json(dataclasses.asdict(result))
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
