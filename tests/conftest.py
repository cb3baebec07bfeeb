import contextlib
import gc
import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of meshes
# Compiling is most of the tests' time. The variable carries the setting to child processes.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_traceback_in_locations_limit", 0)  # which take a third of the lowering
gc.disable()  # tracing makes many objects, and next to no cycles; each test ends with a collection
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # in parallel workers, its threads only wait on each other
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # so that those workers can share one GPU
_OLD_EMITTERS = jax.__version_info__[:2] == (0, 10)  # later releases have only the slower ones
if _OLD_EMITTERS:
    # Splitting a program for parallel compiling only adds work when every core has its own worker.
    _FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} {_FLAGS}"

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        _compiled.append(details.get("fun_name")) if "backend_compile" in event else None
    )
)


@pytest.fixture(scope="session", autouse=True)
def cache_home(tmp_path_factory):
    """Keeps the command line's compiled programs out of the real home, in child processes too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        yield


@pytest.fixture(autouse=True)
def short_collections():
    """A collection walks only over this test's objects. JAX's leak check makes many collections."""
    gc.freeze()
    yield
    gc.collect()


@pytest.fixture(scope="module", autouse=True)
def few_programs():
    """Each kernel takes some memory maps, and Linux allows a process only 65,530 by default."""
    yield
    jax.clear_caches()


@pytest.fixture
def optimised():
    """`optimised(lowered)` compiles as users do, for tests of memory and of XLA's rewrites."""
    options = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    if _OLD_EMITTERS:
        options["xla_cpu_use_fusion_emitters"] = True
    return lambda lowered: lowered.compile(options)


@pytest.fixture(params=["cpu", "accelerator"])
def platform(request, monkeypatch):
    """Functions that are traced anew take this platform's paths, although they run on the CPU."""
    if request.param == "accelerator":
        elsewhere = lambda *args, default, cpu: default(*args)
        monkeypatch.setattr(jax.lax, "platform_dependent", elsewhere)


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
