"""`ftm bench normalise`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("normalise", "Time the merging of raw logs, beside only parsing them.")
