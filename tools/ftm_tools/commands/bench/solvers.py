"""`ftm bench solvers`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("solvers", "Time the snapshot solvers, beside scipy and scikit-learn.")
