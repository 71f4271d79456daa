from ftm_tools.commands.bench import Benchmark

command = Benchmark("latency", "The time from a frame to its fix in a real cSTA process.")
