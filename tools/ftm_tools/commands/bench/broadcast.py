"""`ftm bench broadcast`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("broadcast", "Time the default broadcast tracker, beside filterpy.")
