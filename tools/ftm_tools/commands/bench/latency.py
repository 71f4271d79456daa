"""`ftm bench latency`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("latency", "Time a real client process from a frame to its fix.")
