import click

from ftm_tools.commands.bench import Benchmark
from ftm_tools.options import Number

command = Benchmark("week", "Watch accuracy, memory and files over a simulated week.", slow=True)
click.option("--days", type=Number(0.1, 40), default=7.0, metavar="N", help="Simulated days.")(
    command
)
