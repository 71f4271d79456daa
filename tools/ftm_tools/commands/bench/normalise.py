from ftm_tools.commands.bench import Benchmark

command = Benchmark("normalise", "Merge seven raw logs, beside only parsing them with json.")
