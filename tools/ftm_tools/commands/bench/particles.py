"""`ftm bench particles`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("particles", "The particle filters, against real time.")
