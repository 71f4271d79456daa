"""`ftm bench locate`."""

import click

from ftm_tools.commands.bench import Benchmark
from ftm_tools.options import FILE

command = Benchmark("locate", "Time the reference tracker, beside filterpy.")
click.option("--recording", type=FILE, metavar="INPUT", help="Time `ftm locate` on this file.")(
    command
)
