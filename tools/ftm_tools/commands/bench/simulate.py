from ftm_tools.commands.bench import Benchmark

command = Benchmark("simulate", "Generating an hour of data, beside tracking it.")
