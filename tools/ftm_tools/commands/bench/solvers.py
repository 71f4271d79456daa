from ftm_tools.commands.bench import Benchmark

command = Benchmark("solvers", "The snapshot solvers, beside scipy and scikit-learn.")
