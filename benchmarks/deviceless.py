"""Compile for an H100 and an A100 with no device, and report what would run there.

Nothing is run or autotuned. It needs the `cuda` extra. PARTS may list some of H100, A100
and contraction.
"""

import functools
import importlib.metadata
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import bkjax
from benchmarks import hlo
from benchmarks.harness import Report, duration
from benchmarks.problems import workloads
from benchmarks.problems.many_fits import spots
from bkjax._src.batches import lanes, pools
from bkjax._src.problems import slabs

LANES, SPOTS = 16, 2**16


class Card(NamedTuple):
    """From NVIDIA's data sheets, for the SXM forms with 80 GB."""

    capability: int
    cores: int
    units: int  # for float32, in each core
    gigahertz: float
    bandwidth: float
    cache: int  # MiB
    shared: int  # KiB in each core

    def place(self) -> jax.NamedSharding:
        limits = {
            "core_count": self.cores,
            "fpus_per_core": self.units,
            "clock_rate_ghz": self.gigahertz,
            "memory_bandwidth": int(self.bandwidth),
            "device_memory_size": 80 * 10**9,
            "l2_cache_size": self.cache * 2**20,
            "shared_memory_per_core": self.shared * 2**10,
            "shared_memory_per_block_optin": (self.shared - 1) * 2**10,
            "shared_memory_per_block": 48 * 2**10,
            "threads_per_warp": 32,
            "threads_per_block_limit": 2**10,
            "threads_per_core_limit": 2**11,
            "block_dim_limit_x": 2**31 - 1,
            **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
            **dict.fromkeys(["registers_per_block_limit", "registers_per_core_limit"], 2**16),
        }
        fields = " ".join(f"{name}: {value}" for name, value in limits.items())
        target = (
            'platform_name: "CUDA" runtime_version { major: 13 } '
            "dnn_version_info { major: 9 minor: 7 } "
            f"gpu_device_info {{ cuda_compute_capability {{ major: {self.capability} }} {fields} }}"
        )
        gpu = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
        return jax.NamedSharding(jax.sharding.Mesh(gpu.devices, "gpu"), jax.P())


CARDS = {
    "H100": Card(9, 132, 128, 1.98, 3.35e12, 50, 228),
    "A100": Card(8, 108, 64, 1.41, 2.04e12, 40, 164),
}


class Compiled(NamedTuple):
    program: hlo.Program
    scratch: float  # over the bytes of the arguments
    largest: float  # result of a kernel, likewise
    seconds: float  # of CPU time, with tracing


def compile_for(card: Card, function: Callable[..., Any], *arguments: Any) -> Compiled:
    place = card.place()
    placed = lambda v: jax.ShapeDtypeStruct(np.shape(v), jax.typeof(v).dtype, sharding=place)
    leaves, structures = zip(*map(jax.tree.flatten, arguments), strict=True)
    call = lambda *lists: jax.tree.leaves(function(*map(jax.tree.unflatten, structures, lists)))
    pools = [3] if len(arguments) == 4 else []  # the state of the lanes is updated in place
    jax.clear_caches()
    began = time.process_time()
    with mock.patch("jax.default_backend", lambda: "gpu"):  # which sets how `Blocks` are grouped
        lowered = jax.jit(call, donate_argnums=pools).lower(*jax.tree.map(placed, leaves))
    compiled = lowered.compile()
    seconds, memory = time.process_time() - began, compiled.memory_analysis()
    program, data = hlo.Program(compiled.as_text()), memory.argument_size_in_bytes
    shares = memory.temp_size_in_bytes / data, program.largest_result() / data
    return Compiled(program, *shares, seconds)


def lanes_of(run: Callable[[], Any]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The first program by which `run` would advance its lanes, and its arguments' shapes."""

    def stop(*arguments: Any) -> None:
        raise InterruptedError(arguments)

    with (
        mock.patch.object(lanes, "advance_lanes", stop),
        mock.patch.object(pools, "_fill", lambda *it: it[3]),
    ):
        try:
            run()
        except InterruptedError as stopped:
            *arguments, static = stopped.args[0]
    shapes = jax.eval_shape(lambda: tuple(arguments))
    return functools.partial(lanes.advance_lanes, static=static), shapes


def gradient(problem: bkjax.Quadratic, method: Any) -> jax.Array:
    return jax.grad(lambda c: bkjax.solve(problem.with_c(c), method=method).x.sum())(problem.c)


def solves(is_small: bool) -> Iterator[tuple[str, str, Callable[..., Any], tuple[Any, ...]]]:
    for title, kind in workloads.kinds(is_small).items():
        data = jax.eval_shape(kind.make, jax.random.key(0))
        for name in kind.methods[:1] if is_small else kind.methods:
            yield (
                title,
                name,
                functools.partial(kind.solve, method=workloads.METHODS[name]),
                (data,),
            )
    m, n = (60, 30) if is_small else (400, 300)
    make = lambda key: bkjax.datasets.gaussian_quadratic(key, m, n, 0.1)
    for name in ["ABNBK-a"] if is_small else ["ABNBK-a", "default"]:
        options = {"method": workloads.METHODS[name], "schedule": "vmap", "batch_size": LANES}
        run = functools.partial(bkjax.trials, make, 0, LANES, **options)
        yield f"`trials`, {LANES} of ({m}, {n})", name, *lanes_of(run)
    job, options = spots(0, SPOTS), {"schedule": "vmap", "batch_size": SPOTS}
    run = functools.partial(bkjax.solve_many, job.make, job.data, **job.options, **options)
    yield f"`solve_many`, {SPOTS:,} spots", "default", *lanes_of(run)


def table(report: Report, label: str) -> None:
    card, rows, last = CARDS[label], [], None
    for title, name, function, arguments in solves(report.quick):
        found = compile_for(card, function, *arguments)
        step = max(found.program.turns("steps"), key=lambda turn: turn.kernels)
        memory = f"{found.scratch:.3f}"
        if label == "H100" and isinstance(arguments[0], bkjax.Quadratic):
            differentiate = functools.partial(gradient, method=workloads.METHODS[name])
            memory += f" ({compile_for(card, differentiate, *arguments).scratch:.3f})"
        moved = f"{step.moved / 1e6:.0f} MB", f"{1e6 * step.moved / card.bandwidth:.0f} µs"
        sizes = memory, f"{found.largest:.3f}", duration(found.seconds)
        rows.append([title * (title != last), name, step.kernels, step.waits, *moved, *sizes])
        last = title
        print(rows[-1], flush=True)
    header = [
        "kernels",
        "waits",
        "moved",
        "at full speed",
        "scratch",
        "largest result",
        "compiling",
    ]
    report.table(f"deviceless-{label}", [label, "method", *header], rows)


def contraction(report: Report) -> None:
    """The bytes that one turn of its loop moves, and so all turns for a tenth of x."""
    rows = []
    for m, n in [(1000, 500)] if report.quick else [(1000, 500), (2000, 1500)]:
        tensor, x = jax.ShapeDtypeStruct((n, m, n), "f"), np.zeros(n, "f")
        contract = functools.partial(slabs.add_contraction, None)
        found = compile_for(CARDS["H100"], contract, tensor, x)
        (turn,) = found.program.turns("slabs")
        turns, size = -(-n // 10 // slabs.WIDE_TURN), 4 * tensor.size
        moved = turns * turn.moved
        times = (f"{1e6 * v / CARDS['H100'].bandwidth:.0f} µs" for v in (moved, size))
        rows.append([f"({m}, {n})", f"{size / 1e9:.0f} GB", turns, f"{moved / size:.2f}", *times])
    header = ["(m, n)", "tensor", "turns", "tensors moved", "at full speed", "the whole tensor"]
    report.table("deviceless-contraction", header, rows)


def main() -> None:
    if not any(importlib.metadata.entry_points(group="jax_plugins")):
        sys.exit('This needs JAX\'s CUDA build, about 3 GB, but no GPU: pip install ".[cuda]"')
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # which would look for a device
    jax.config.update("jax_platforms", "cpu")
    report = Report(__doc__)
    parts = {label: functools.partial(table, label=label) for label in CARDS}
    for name, part in {"contraction": contraction, **parts}.items():
        if name in os.getenv("PARTS", name):
            part(report)


if __name__ == "__main__":
    main()
