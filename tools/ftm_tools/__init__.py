"""The `ftm` command, with its plots, reports and benchmarks."""
