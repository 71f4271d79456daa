"""`ftm bench soak`."""

import click

from ftm_tools.commands.bench import Benchmark
from ftm_tools.options import Number

command = Benchmark("soak", "Watch a client's memory over simulated hours.", slow=True)
click.option("--hours", type=Number(0.5, 2400), default=1.0, metavar="N", help="Simulated hours.")(
    command
)
