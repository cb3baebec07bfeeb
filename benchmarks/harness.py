"""What the benchmarks share: flags, clocks and Markdown reports."""

import argparse
import collections
import ctypes
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib
import numpy as np

import bkjax

matplotlib.use("Agg")

ROOT = Path(__file__).parent.parent
FIRST_SEED = 1000  # lower seeds are for development and tuning
RECOVERED = 1e-2  # the relative error under which a signal counts as found


class Report:
    """Prints a benchmark's tables, and saves them and its figures under results/."""

    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="small sizes and few seeds")
        parser.add_argument("--out", type=Path, default=ROOT / "results", help="folder for results")
        parser.add_argument(
            "--reuse-peers",
            action="store_true",
            help="take the peers' rates and best settings, never their times, from the last run",
        )
        flags = parser.parse_args()
        self.reuse_peers: bool = flags.reuse_peers
        self.quick: bool = flags.quick
        self.folder: Path = flags.out / "quick" if flags.quick else flags.out
        self.folder.mkdir(parents=True, exist_ok=True)
        print(machine(), flush=True)

    def table(self, name: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        print(f"\n{name}\n{text}", flush=True)
        (self.folder / f"{name}.md").write_text(f"{text}\n\n{machine()}\n", encoding="utf-8")

    def kept(self, name: str, compute: Callable[[], Any]) -> Any:
        """`compute()`, saved as JSON; or under --reuse-peers, what was saved under that name."""
        path = self.folder / "kept" / f"{name}.json"
        if not (self.reuse_peers and path.exists()):
            text = json.dumps(compute())
            path.parent.mkdir(exist_ok=True)
            path.write_text(text, encoding="utf-8")
        return json.loads(path.read_text(encoding="utf-8"))

    def figure(self, name: str, figure: Any) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=90)


def machine() -> str:
    return (
        f"Device: {jax.devices()[0].device_kind}; {os.cpu_count()} {platform.machine()} cores; "
        f"JAX {jax.__version__}; Python {platform.python_version()}."
    )


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **options))
    return result, time.perf_counter() - start


def interleaved(functions: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median seconds after a warm-up. Taking turns spreads the machine's noise over all."""

    def alone(function: Callable[[], Any]) -> float:
        time.sleep(0.15)  # BLAS threads spin for a while after NumPy's turn
        return timed(function)[1]

    times = [[alone(function) for function in functions.values()] for _ in range(rounds + 1)]
    return dict(zip(functions, np.median(times[1:], axis=0).tolist(), strict=True))


def in_new_process(module: str, function: str, *args: Any) -> Any:
    """`function(*args)` in a fresh interpreter: for peak memory, or a truly first compilation."""
    code = f"import json, {module} as m; print(json.dumps(m.{function}(*{args!r})))"
    output = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, cwd=ROOT
    )
    return json.loads(output.stdout.splitlines()[-1])


def peak_bytes() -> int:
    """The most memory that this process has held, on the device if it reports that."""
    stats = jax.devices()[0].memory_stats()
    if stats:
        return stats["peak_bytes_in_use"]
    # Unlike getrusage, this does not inherit the peak of the parent process.
    return _host_bytes("VmHWM")


def _host_bytes(field: str) -> int:
    """Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def timed_with_memory(function: Callable[[], Any]) -> tuple[Any, float, int]:
    """The result, the seconds, and the most host memory that the call added. Needs glibc."""
    ctypes.CDLL(None).malloc_trim(0)  # or the call could hide in what an earlier one freed
    Path("/proc/self/clear_refs").write_text("5")  # sets the peak back to the present use
    before = _host_bytes("VmRSS")
    return *timed(function), max(_host_bytes("VmHWM") - before, 0)


def tally(statuses: Iterable[Any]) -> str:
    counts = collections.Counter(bkjax.Status(int(status)).name for status in statuses)
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def relative_error(x: Any, x_true: np.ndarray, up_to_phase: bool = False) -> float:
    """In NumPy, so that scoring compiles nothing and owes nothing to the library it scores."""
    x = np.asarray(x)
    if not np.isfinite(x).all():
        return np.inf
    if up_to_phase:
        x = x * (np.sign(np.vdot(x, x_true)) or 1)
    with np.errstate(over="ignore"):  # a solver that diverged
        return float(np.linalg.norm(x - x_true) / np.linalg.norm(x_true))


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
