"""`ftm bench broadcast`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark(
    "broadcast", "The default broadcast tracker: against filterpy, and by venue size."
)
