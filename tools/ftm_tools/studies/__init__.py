"""The papers' experiments, run again. Each module has `findings`, and scenario files."""

STUDIES = ("clocks", "bounds", "smacof", "kalman", "uwb", "particles", "placement")
