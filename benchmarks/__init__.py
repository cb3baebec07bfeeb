"""Run each as `python -m benchmarks.NAME`, one at a time. docs/benchmarks.md describes them."""
