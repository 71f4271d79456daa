"""`ftm bench particles`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("particles", "Time the particle filters, against real time.")
