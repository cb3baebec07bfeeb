"""The paper's four tables and its figures. Finished rows are kept, so a run can be resumed.

With `--methods abnbk-a abnbk-m default`, say, only those are measured, and afresh. The other
columns stay as they are stored, or else as RESULTS.md has them.

paper_tables.csv holds the steps and seconds printed by Xiao, Gao and Yin.
"""

import argparse
import contextlib
import csv
import functools
import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot

import bkjax
from benchmarks.harness import ROOT, Report, duration
from bkjax._src.core.files import replacing

FAMILIES = {"gaussian": bkjax.datasets.gaussian_quadratic, "dct": bkjax.datasets.dct_quadratic}
PRESETS = {"nbk": "NBK", "mrnbk": "MRNBK", "abnbk_c": "ABNBK-c", "abnbk_a": "ABNBK-a"}
METHODS = {
    **{name: getattr(bkjax, name)() for name in PRESETS},
    "abnbk_m": bkjax.abnbk_m(),
    "nbk_exact": bkjax.Kaczmarz(bkjax.ResidualRandom(), step=bkjax.ExactStep()),
    "mrnbk_exact": bkjax.Kaczmarz(bkjax.MaxResidual(), step=bkjax.ExactStep()),
    "default": None,
}
TITLES = PRESETS | {
    "abnbk_m": "ABNBK-m",
    "nbk_exact": "NBK, exact",
    "mrnbk_exact": "MRNBK, exact",
    "default": "default",
}
STEP_LIMIT = 1000  # the paper's
RECOVERED = 1e-2  # a relative error

Row = dict[str, str]
Results = dict[str, np.ndarray]  # "method/quantity" -> one entry a seed


def run_row(row: Row, number: int, seeds: int, names: list[str]) -> Results:
    size, signals = (int(row["m"]), int(row["n"]), float(row["sparsity"])), []

    def make(_: jax.Array) -> tuple[Any, ...]:
        # Keys of its own, so that columns from different runs and releases share their problems.
        problem_key, key = jax.random.split(jax.random.key(1000 * number + len(signals)))
        problem, x_true = FAMILIES[row["family"]](problem_key, *size)
        signals.append(x_true)
        error = functools.partial(bkjax.relative_error, x_true=x_true)
        return problem, x_true, {"key": key, "history": error}

    methods = {name: METHODS[name] for name in names}
    result = bkjax.compare(make, 0, seeds, methods, max_steps=STEP_LIMIT)
    records = {"x_true": np.array(signals)}
    for name, sol in result.solutions.items():
        found = {"x": sol.x, "steps": sol.steps, "seconds": result.seconds[name]}
        found |= {"error": result.error[name], **vars(sol.history)}
        records |= {f"{name}/{what}": v for what, v in found.items() if v is not None}
    return records


def row_path(report: Report, row: Row) -> Path:
    name = "-".join([jax.default_backend(), *list(row.values())[:4]])
    return report.folder / "paper-rows" / f"{name}.npz"


def load(report: Report, row: Row) -> Results:
    if not row_path(report, row).exists():
        return {}
    with np.load(row_path(report, row)) as saved:
        return dict(saved)


def measure(report: Report, row: Row, number: int, chosen: list[str] | None) -> None:
    """Store the chosen methods afresh, or with None, every method that the row still lacks."""
    results: Any = load(report, row)
    names = [name for name in METHODS if f"{name}/x" not in results] if chosen is None else chosen
    if names:
        results |= run_row(row, number, 2 if report.quick else 5, names)
        path = row_path(report, row)
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as file:
            np.savez_compressed(file, **results)
        print("finished", path.stem, flush=True)


def has(done: list[tuple[Row, Results]], *names: str) -> bool:
    """Whether these methods are stored for every row."""
    return all(f"{name}/x" in results for _, results in done for name in names)


def table_of(row: Row) -> str:
    return f"paper-{row['family']}-{row['sparsity']}"


def published(table: str, label: str, column: str) -> str:
    """A cell of a table in RESULTS.md, or a dash if it has none."""
    page = (ROOT / "benchmarks" / "RESULTS.md").read_text(encoding="utf-8")
    text = page.partition(f"<!-- table: {table} -->\n")[2].partition("\n\n")[0]
    header, *lines = (line.strip("| ").split(" | ") for line in text.split("\n"))
    cells = {line[0]: dict(zip(header, line, strict=False)) for line in lines}
    return cells.get(label, {}).get(column, "–")


def cell(row: Row, results: Results, name: str) -> str:
    if f"{name}/x" not in results:
        return published(table_of(row), f"{row['m']}, {row['n']}", TITLES[name])
    steps, seconds, error = (results[f"{name}/{what}"] for what in ("steps", "seconds", "error"))
    ours = (
        f"**{np.median(steps):g}** ({steps.min()}–{steps.max()})<br>"
        f"{duration(np.median(seconds))}, {np.sum(error < RECOVERED)}/{len(error)}"
    )
    if name not in PRESETS:
        return ours
    return f"{ours}<br>*{row[f'{name}_it']}, {float(row[f'{name}_s']):.4g} s*"


def geometric_mean(values: Any) -> str:
    return f"{np.exp(np.mean(np.log(values))):.2f}" if len(values) else "–"


def summarise(report: Report, done: list[tuple[Row, Results]]) -> None:
    """From the cells, so that stored and published columns are summed up alike."""
    lines = []
    for name, title in TITLES.items():
        ratios, recovered, solves = [], 0, 0
        for row, results in done:
            if found := re.match(r"\*\*(.+?)\*\*.*?, (\d+)/(\d+)", cell(row, results, name)):
                recovered, solves = recovered + int(found[2]), solves + int(found[3])
                printed = int(row.get(f"{name.removesuffix('_exact')}_it", STEP_LIMIT))
                # A count at the limit is only a lower bound, so it gives no ratio.
                if max(float(found[1]), printed) < STEP_LIMIT:
                    ratios.append(float(found[1]) / printed)
        largest = published("paper-summary", title, "largest error")
        if has(done, name):
            largest = f"{max(results[f'{name}/error'].max() for _, results in done):.1e}"
        if solves:
            rows = f"{len(ratios)} of {len(done)}" if ratios else "–"
            lines.append([title, geometric_mean(ratios), rows, f"{recovered}/{solves}", largest])
    header = ["method", "steps over the paper's, geometric mean", "rows in that mean"]
    report.table("paper-summary", [*header, "recovered", "largest error"], lines)


def compare_momentum(report: Report, done: list[tuple[Row, Results]]) -> None:
    def pair(quantity: str) -> list[np.ndarray]:
        names = "abnbk_a", "abnbk_m"
        return [np.concatenate([r[f"{name}/{quantity}"] for _, r in done]) for name in names]

    def means(title: str, values: list[np.ndarray]) -> list[str]:
        ratio = geometric_mean(values[1] / values[0])
        return [f"{title}, geometric mean", *map(geometric_mean, values), ratio]

    def longest(title: str, steps: list[np.ndarray]) -> list[Any]:
        plain, ours = (counts.max(initial=0) for counts in steps)
        return [title, plain, ours, f"{ours / plain:.2f}"]

    steps, times = pair("steps"), [1e3 * seconds for seconds in pair("seconds")]
    found = [error < RECOVERED for error in pair("error")]
    lines = [
        means("steps", steps),
        longest("longest run", steps),
        longest("longest run that recovers", [k[ok] for k, ok in zip(steps, found, strict=True)]),
        # The start is evaluated too, at the cost of a step.
        means("ms a step", [t / (k + 1) for t, k in zip(times, steps, strict=True)]),
        means("ms a solve", times),
        ["recovered", *(f"{ok.sum()}/{ok.size}" for ok in found), ""],
    ]
    report.table("paper-momentum", ["over all solves", "ABNBK-a", "ABNBK-m", "ratio"], lines)


def compare_supports(report: Report, done: list[tuple[Row, Results]]) -> None:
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


def chosen_methods() -> list[str] | None:
    """The flag --methods, taken out of the command line before `Report` reads the rest."""
    names = {name.replace("_", "-"): name for name in METHODS}
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--methods", nargs="*", type=str.lower, choices=names)
    flags, sys.argv[1:] = parser.parse_known_args()
    return flags.methods and [names[name] for name in dict.fromkeys(flags.methods)]


def main() -> None:
    chosen = chosen_methods()
    report = Report(__doc__)
    with open(Path(__file__).with_name("paper_tables.csv")) as file:
        rows = list(enumerate(csv.DictReader(file)))
    rows = [(number, row) for number, row in rows if row["m"] == "200" or not report.quick]
    finished = set()
    # Stored rows and then the smallest first, so that an interrupted run has the most to report.
    with contextlib.suppress(KeyboardInterrupt):
        for number, row in sorted(
            rows, key=lambda r: (not row_path(report, r[1]).exists(), int(r[1]["m"]))
        ):
            measure(report, row, number, chosen)
            finished.add(number)
    done = [(row, load(report, row)) for number, row in rows if number in finished]
    if not done:
        return
    for table in dict.fromkeys(table_of(row) for row, _ in done):
        lines = [
            [f"{row['m']}, {row['n']}", *(cell(row, results, name) for name in METHODS)]
            for row, results in done
            if table_of(row) == table
        ]
        report.table(table, ["m, n", *TITLES.values()], lines)
    summarise(report, done)
    # These need every seed's result. Without it, what is published stays.
    if has(done, "abnbk_a", "abnbk_m"):
        compare_momentum(report, done)
    if has(done, "default"):
        compare_supports(report, done)
    if has(done, *PRESETS):
        draw(report, done)


if __name__ == "__main__":
    main()
