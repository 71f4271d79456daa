"""`ftm bench locate`."""

import click

from ftm_tools.commands.bench import Benchmark
from ftm_tools.options import FILE

command = Benchmark("locate", "The reference tracker and `ftm locate`, beside filterpy.")
click.option("--recording", type=FILE, help="Time the whole command on this file.")(command)
