import contextlib
import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of meshes
# Compiling is most of the tests' time. The variable carries the setting to child processes.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version_info__[:2] == (0, 10):  # later releases have only the slower code generator
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        _compiled.append(details.get("fun_name")) if "backend_compile" in event else None
    )
)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """`with compilations() as names:` collects the programs that XLA compiles in the block."""

    @contextlib.contextmanager
    def collect():
        names, before = [], len(_compiled)
        yield names
        names.extend(_compiled[before:])

    return collect
