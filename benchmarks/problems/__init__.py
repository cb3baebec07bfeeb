"""The problems that the benchmarks draw."""
