"""Studies and solves that the tests run in other processes."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax

import bkjax
from tests import reference

ROOT = Path(__file__).parent.parent
GRID = {"sparsity": [0.05, 0.1], "delta": [1.0, 1.3]}


def make(key, sparsity):
    return bkjax.datasets.gaussian_quadratic(key, 40, 20, sparsity)


def study(folder, **changes):
    options = {"make": make, "key": 3, "count": 5, "grid": GRID, "progress": False}
    return bkjax.sweep(
        **options | {"method": bkjax.abnbk_a, "max_steps": 12} | changes, folder=folder
    )


def study_of_objects(folder):
    """The study in two of the folders under tests/data."""
    schedule = optax.linear_schedule(1.5, 1.0, 10)
    methods = [bkjax.abnbk_c(), bkjax.nbk(), bkjax.abnbk_a(schedule), bkjax.KaczmarzNewton()]
    grid = {"method": methods, "tag": {"run\r": Path("unused")}}
    mirror = bkjax.InBasis.haar(bkjax.Sparse(1.0))
    draw = lambda key, tag: (*make(key, 0.1), {"noise": 0.01})
    return bkjax.sweep(draw, 3, 1, grid, folder, mirror=mirror, max_steps=2, progress=False)


def study_of_fits(folder, count=1):
    """The study in the folder that 0.3.0 wrote. Its classes have gained fields since."""
    methods = [bkjax.Kaczmarz(bkjax.Cyclic()), bkjax.ProximalGradient(0.1)]
    mirrors = {"simplex": bkjax.Simplex(), "edges": bkjax.TotalVariation()}
    draw = lambda key, tag: make(key, 0.1)
    grid = {"method": methods, "tag": [mirrors]}
    return bkjax.sweep(draw, 3, count, grid, folder, max_steps=2, progress=False)


def study_and_solve(folder, mesh):
    problem = bkjax.Quadratic(*reference.quadratic_data(0, dtype=np.float32)[:3], mesh=mesh)
    together = study(None, mesh=mesh, schedule="vmap", grid={"sparsity": [0.1], "delta": [1.0]})
    # Only the first process can see the folder, so the other must be told what it holds.
    folder = folder and (folder if jax.process_index() == 0 else os.path.join(folder, "absent"))
    study(folder, mesh=mesh, count=2)
    results = study(folder, mesh=mesh).results + together.results
    refusal = None
    try:
        if folder:
            study(folder, mesh=mesh, key=4)
    except ValueError as error:
        refusal = str(error)
    return {
        "refusal": refusal,
        "errors": [result.error.tolist() for result in results],
        "x": bkjax.solve(problem, method=bkjax.abnbk_a(), max_steps=10).x.tolist(),
        "held": sum(shard.data.size for shard in problem.slabs.addressable_shards),
    }


def linear_block(x, block):
    return block["A"] @ x - block["y"]


def block_data():
    rng = np.random.default_rng(0)
    A, x, noise = (rng.standard_normal(shape, "f") for shape in [(40, 8, 12), 12, (40, 8)])
    return {"A": A, "y": A @ x + 0.01 * noise}, x


def solve_blocks(folder, mesh):
    data = {name: np.load(Path(folder, f"{name}.npy"), mmap_mode="r") for name in "Ay"}
    problem, truth = bkjax.Blocks(linear_block, data, mesh=mesh), block_data()[1]
    options = {"method": bkjax.SampledKaczmarz(6), "mirror": bkjax.Euclidean()}
    sol = bkjax.solve(problem, np.zeros_like(truth), **options)
    return {
        "x": sol.x.tolist(),
        "status": int(sol.status),
        "steps": int(sol.steps),
        "norm": float(jax.jit(lambda F: jax.numpy.linalg.norm(F(truth)))(problem)),
        "held": sum(shard.data.size for shard in problem.data["A"].addressable_shards),
    }


@contextlib.contextmanager
def two_processes(job, folder):
    """They run during the block, after which the list holds the last line that each printed."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # A proxy would get between the two processes.
    environment = {name: v for name, v in os.environ.items() if not name.lower().endswith("_proxy")}
    environment["JAX_PLATFORMS"] = "cpu"  # since two ranks cannot share a GPU
    command, lines = [sys.executable, "-m", "tests.worker", job, str(folder), address], []
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, env=environment, cwd=ROOT)
        for rank in "01"
    ]
    try:
        yield lines
        lines += [process.communicate(timeout=200)[0].splitlines()[-1] for process in workers]
    finally:
        for process in workers:
            process.kill()
            process.communicate()  # which closes its pipe


def die_while_saving_the_third_cell(source, target, replace=os.replace):
    if Path(target).name == "cell-00002.csv":
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)


if __name__ == "__main__":
    if sys.argv[1] == "killed":
        os.replace = die_while_saving_the_third_cell
        study(sys.argv[2])
    else:
        folder, address, rank = sys.argv[2:]
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
        job = solve_blocks if sys.argv[1] == "blocks" else study_and_solve
        print(json.dumps(job(folder, jax.make_mesh((2,), ("devices",)))))
