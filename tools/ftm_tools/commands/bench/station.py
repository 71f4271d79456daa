from ftm_tools.commands.bench import Benchmark

command = Benchmark("station", "The processor time and memory of a real bSTA process.")
