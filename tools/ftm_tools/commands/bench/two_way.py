"""`ftm bench two-way`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("two-way", "The default two-way tracker: against real time, and by venue size.")
