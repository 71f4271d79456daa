"""`ftm bench station`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("station", "Measure a real station's processor time and memory.")
