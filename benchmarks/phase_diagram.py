"""The default method's phase diagram beside ABNBK-a's. It resumes if interrupted."""

from typing import Any

import jax
from matplotlib import pyplot

import bkjax
from benchmarks.harness import Report


def make(key: jax.Array, m: int, nonzeros: int) -> tuple[Any, jax.Array]:
    return bkjax.datasets.gaussian_quadratic(key, m, 100, nonzeros / 100)


def main() -> None:
    report = Report(__doc__)
    methods = {"default": None, "ABNBK-a": bkjax.abnbk_a()}
    grid: dict[str, Any] = {"m": range(20, 121, 20), "method": methods, "nonzeros": range(2, 39, 4)}
    if report.quick:
        grid |= {"m": [40, 80], "nonzeros": [5, 15]}
    result = bkjax.sweep(make, 0, 5 if report.quick else 25, grid, report.folder / "phase-diagram")
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    for ax, name in zip(axes, methods, strict=True):
        bkjax.plot.phase_diagram(result.where(method=name), "m", "nonzeros", ax=ax).set_title(name)
    report.figure("phase-diagram", figure)


if __name__ == "__main__":
    main()
