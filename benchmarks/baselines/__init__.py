"""The peers that the benchmarks run beside bkjax."""
