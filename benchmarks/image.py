"""The Hubble example against a NumPy loop, and how its cost grows with the image."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import bkjax
from benchmarks.harness import Report, duration, in_new_process, interleaved, peak_bytes, timed
from examples.hubble import measure, stars

RTOL = 1e-4
KACZMARZ: dict[str, Any] = {
    "method": bkjax.abnbk_a(),
    "mirror": bkjax.NonNegative(0.0),
    "rtol": RTOL,
}
DEFAULT: dict[str, Any] = {"mirror": bkjax.NonNegative(1.0)}


def numpy_loop(masks: np.ndarray, y: np.ndarray, steps: int) -> np.ndarray:
    """ABNBK-a on x ≥ 0, in single precision with threaded FFTs."""
    z, back = np.zeros(y.shape[1:], np.float32), masks.conj()
    for _ in range(steps):
        spectrum = scipy.fft.fft2(
            masks * np.maximum(z, 0), norm="ortho", workers=-1, overwrite_x=True
        )
        sizes = np.abs(spectrum)
        F = sizes - y
        F *= F * F >= 0.1 * np.max(F * F)
        pull = spectrum * (F / sizes) if sizes.all() else F.astype(np.complex64)
        d = (back * scipy.fft.ifft2(pull, norm="ortho", workers=-1, overwrite_x=True)).real.sum(0)
        z -= 1.3 * np.einsum("ijk,ijk", F, F) / np.einsum("ij,ij", d, d) * d
    return np.maximum(z, 0)


def peak_of_example(size: int) -> int:
    image = stars(size)
    bkjax.solve(measure(image)[0], 0 * image, **DEFAULT).x.block_until_ready()
    return peak_bytes()


def recovery(report: Report, size: int) -> None:
    image = stars(size)
    problem, masks = measure(image)
    solve = functools.partial(bkjax.solve, problem, 0 * image, max_steps=5000)
    calls = {"default": lambda: solve(**DEFAULT), "ABNBK-a": lambda: solve(**KACZMARZ)}
    first = {name: timed(call) for name, call in calls.items()}
    steps = int(first["ABNBK-a"][0].steps)
    loop = functools.partial(numpy_loop, np.asarray(masks), np.asarray(problem.y), steps)
    seconds = interleaved(calls | {"NumPy": loop}, 3)
    error = lambda x: f"{bkjax.relative_error(x, image):.1e}"
    lines = [
        [name, sol.steps, error(sol.x), duration(seconds[name]), duration(cold)]
        for name, (sol, cold) in first.items()
    ]
    lines.append(["ABNBK-a in NumPy", steps, error(loop()), duration(seconds["NumPy"]), ""])
    report.table("image", [f"{size} × {size}", "steps", "error", "solve", "first call"], lines)
    peak = in_new_process("benchmarks.image", "peak_of_example", size)
    report.table("image-memory", ["peak memory of the whole example"], [[f"{peak / 1e6:.0f} MB"]])


def growth(report: Report, sizes: tuple[int, int]) -> None:
    calls, memory, steps = {}, {}, 20
    for size in sizes:
        image = stars(size)
        problem, masks = measure(image)

        def solve(masks: Any, y: Any, x0: Any) -> Any:
            problem = bkjax.PhaseRetrieval(lambda x: jnp.fft.fft2(masks * x, norm="ortho"), y)
            return bkjax.solve(problem, x0, max_steps=steps - 1, **KACZMARZ).x

        def transforms(masks: Any, *_: Any) -> Any:
            return jax.lax.fori_loop(0, steps, lambda _, v: jnp.fft.ifft2(jnp.fft.fft2(v)), masks)

        arguments = masks, problem.y, jnp.zeros_like(image)
        for name, function in {"step": solve, "FFT": transforms}.items():
            compiled = jax.jit(function).lower(*arguments).compile()
            use = compiled.memory_analysis()
            memory[name, size] = use.temp_size_in_bytes + use.argument_size_in_bytes
            calls[name, size] = functools.partial(compiled, *arguments)
    seconds = interleaved(calls, 7)
    lines = []
    for name, title in {"step": "an ABNBK-a step", "FFT": "its two FFTs alone"}.items():
        small, large = (seconds[name, size] / steps for size in sizes)
        line = [title, duration(small), duration(large), f"{large / small:.1f}"]
        small, large = (memory[name, size] / 1e6 for size in sizes)
        lines.append([*line, f"{small:.1f} MB", f"{large:.1f} MB", f"{large / small:.1f}"])
    columns = [*(f"{size}²" for size in sizes), "ratio"]
    report.table("image-growth", ["", *columns, *columns], lines)


if __name__ == "__main__":
    report = Report(__doc__)
    recovery(report, 64 if report.quick else 256)
    growth(report, (32, 100) if report.quick else (256, 810))
