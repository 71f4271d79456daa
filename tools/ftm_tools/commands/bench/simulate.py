"""`ftm bench simulate`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("simulate", "Time the simulator, beside tracking what it makes.")
