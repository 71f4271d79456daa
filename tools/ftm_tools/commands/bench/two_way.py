"""`ftm bench two-way`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("two-way", "Time the default two-way tracker, against real time.")
