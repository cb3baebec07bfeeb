"""The paper's four tables and its figures. Finished rows are kept, so a run can be resumed.

paper_tables.csv holds the steps and seconds printed by Xiao, Gao and Yin.
"""

import contextlib
import csv
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot

import bkjax
from benchmarks.harness import Report, duration, timed
from bkjax._src.core.files import replacing

FAMILIES = {"gaussian": bkjax.datasets.gaussian_quadratic, "dct": bkjax.datasets.dct_quadratic}
PRESETS = {"nbk": "NBK", "mrnbk": "MRNBK", "abnbk_c": "ABNBK-c", "abnbk_a": "ABNBK-a"}
METHODS = {
    **{name: getattr(bkjax, name)() for name in PRESETS},
    "nbk_exact": bkjax.Kaczmarz(bkjax.ResidualRandom(), step=bkjax.ExactStep()),
    "mrnbk_exact": bkjax.Kaczmarz(bkjax.MaxResidual(), step=bkjax.ExactStep()),
    "default": None,
}
TITLES = PRESETS | {"nbk_exact": "NBK, exact", "mrnbk_exact": "MRNBK, exact", "default": "default"}

Row = dict[str, str]
Results = dict[str, np.ndarray]  # "method/quantity" -> one entry a seed


@jax.jit
def solve(problem: Any, x_true: Any, method: Any, key: Any) -> bkjax.Solution:
    error = functools.partial(bkjax.relative_error, x_true=x_true)
    return bkjax.solve(problem, method=method, key=key, history=error)


def run_row(row: Row, number: int, seeds: int) -> Results:
    records: dict[str, list[Any]] = {}
    for seed in range(seeds):
        problem_key, key = jax.random.split(jax.random.key(1000 * number + seed))
        size = int(row["m"]), int(row["n"]), float(row["sparsity"])
        problem, x_true = jax.block_until_ready(FAMILIES[row["family"]](problem_key, *size))
        records.setdefault("x_true", []).append(x_true)
        for name, method in METHODS.items():
            compiled = solve.lower(problem, x_true, method, key).compile()
            sol, seconds = timed(compiled, problem, x_true, method, key)
            found = {"x": sol.x, "steps": sol.steps, "seconds": seconds}
            found["error"] = bkjax.relative_error(sol.x, x_true)
            for quantity, value in (found | vars(sol.history)).items():
                records.setdefault(f"{name}/{quantity}", []).append(value)
    return {name: np.array(values) for name, values in records.items()}


def row_path(report: Report, row: Row) -> Path:
    name = "-".join([jax.default_backend(), *list(row.values())[:4]])
    return report.folder / "paper-rows" / f"{name}.npz"


def load_or_run(report: Report, row: Row, number: int, seeds: int) -> Results:
    path = row_path(report, row)
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        results: Any = run_row(row, number, seeds)
        with replacing(path) as file:
            np.savez_compressed(file, **results)
        print("finished", path.stem, flush=True)
    with np.load(path) as saved:
        return dict(saved)


def cell(row: Row, results: Results, name: str) -> str:
    steps, seconds, error = (results[f"{name}/{what}"] for what in ("steps", "seconds", "error"))
    ours = (
        f"**{np.median(steps):g}** ({steps.min()}–{steps.max()})<br>"
        f"{duration(np.median(seconds))}, {np.sum(error < 1e-2)}/{len(error)}"
    )
    if name not in PRESETS:
        return ours
    return f"{ours}<br>*{row[f'{name}_it']}, {float(row[f'{name}_s']):.4g} s*"


def summarise(report: Report, done: list[tuple[Row, Results]]) -> None:
    lines = []
    for name, title in TITLES.items():
        errors = np.concatenate([results[f"{name}/error"] for _, results in done])
        ratio = "–"
        if name != "default":
            printed = [int(row[f"{name.removesuffix('_exact')}_it"]) for row, _ in done]
            medians = [np.median(results[f"{name}/steps"]) for _, results in done]
            ratio = f"{np.exp(np.mean(np.log(np.divide(medians, printed)))):.2f}"
        lines.append(
            [title, ratio, f"{np.sum(errors < 1e-2)}/{len(errors)}", f"{errors.max():.1e}"]
        )
    header = ["method", "steps over the paper's, geometric mean", "recovered", "largest error"]
    report.table("paper-summary", header, lines)

    pairs = [p for _, r in done for p in zip(r["default/x"], r["x_true"], strict=True)]
    false = sum(np.sum((x != 0) & (true == 0)) for x, true in pairs)
    missed = [v / np.linalg.norm(true) for x, true in pairs for v in abs(true[x == 0]) if v]
    header = ["solves", "false nonzeros", "missed nonzeros", "largest one missed, over ‖x‖"]
    largest = f"{max(missed):.0e}" if missed else "–"
    report.table("paper-support", header, [[len(pairs), false, len(missed), largest]])


def draw(report: Report, done: list[tuple[Row, Results]]) -> None:
    sizes = [int(row["n"]) for row, _ in done]
    for label, n in {"small": min(sizes), "large": max(sizes)}.items():
        shown = [(row, results) for row, results in done if int(row["n"]) == n]
        figure, axes = grid(2, len(shown))
        for column, (row, results) in zip(axes.T, shown, strict=True):
            fields = "residual_norm", "block_size", "nonzeros", "metric", "length"
            runs = {
                title: bkjax.History(*(results[f"{name}/{field}"] for field in fields))
                for name, title in PRESETS.items()
            }
            bkjax.plot.convergence(runs, ax=column[0]).set(title=caption(row))
            bkjax.plot.convergence(runs, "metric", ax=column[1]).set(ylabel="relative error")
        one_legend(figure)
        report.figure(f"paper-convergence-{label}", figure)

    figure, axes = grid(len(shown), 4)
    for line, (row, results) in zip(axes, shown, strict=True):
        for ax, (name, title) in zip(line, PRESETS.items(), strict=True):
            bkjax.plot.signal(results[f"{name}/x"][0], results["x_true"][0], ax=ax)
            ax.set_title(f"{title}: {caption(row)}", fontsize=10)
    one_legend(figure)
    report.figure("paper-signals", figure)


def grid(rows: int, columns: int) -> Any:
    size = 3.7 * columns, 2.9 * rows
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def one_legend(figure: Any) -> None:
    """Below the panels, where it covers no curve."""
    for ax in figure.axes:
        ax.get_legend().remove()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def caption(row: Row) -> str:
    return f"{row['family']}, ({row['m']}, {row['n']}), sparsity {row['sparsity']}"


def main() -> None:
    report = Report(__doc__)
    with open(Path(__file__).with_name("paper_tables.csv")) as file:
        rows = list(enumerate(csv.DictReader(file)))
    rows = [(number, row) for number, row in rows if row["m"] == "200" or not report.quick]
    seeds = 2 if report.quick else 5
    finished = {}
    # Smallest first, so that an interrupted run can report all that it had time for.
    with contextlib.suppress(KeyboardInterrupt):
        for number, row in sorted(
            rows, key=lambda r: (not row_path(report, r[1]).exists(), int(r[1]["m"]))
        ):
            finished[number] = load_or_run(report, row, number, seeds)
    done = [(row, finished[number]) for number, row in rows if number in finished]
    for family, sparsity in dict.fromkeys((row["family"], row["sparsity"]) for row, _ in done):
        lines = [
            [f"{row['m']}, {row['n']}", *(cell(row, results, name) for name in METHODS)]
            for row, results in done
            if (row["family"], row["sparsity"]) == (family, sparsity)
        ]
        report.table(f"paper-{family}-{sparsity}", ["m, n", *TITLES.values()], lines)
    summarise(report, done)
    draw(report, done)


if __name__ == "__main__":
    main()
