import click

from ftm_tools.commands.bench import Benchmark
from ftm_tools.options import Number

command = Benchmark("soak", "A cSTA's memory over simulated hours.")
click.option("--hours", type=Number(0.5, 2400), default=1.0, help="24 is a day.")(command)
