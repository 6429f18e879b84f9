"""A module per section of the benchmarks page."""
