"""The device that a program will run on, and how much memory there is."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

_CGROUPS = Path("/sys/fs/cgroup")


def platform() -> str:
    """That of `jax.default_device`, which `jax.default_backend` does not heed."""
    chosen = _chosen()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def default_device() -> Any:
    return _chosen() if hasattr(_chosen(), "platform") else jax.local_devices(backend=_chosen())[0]


def _chosen() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def host_memory() -> float:
    """The machine's memory, or the share that a container or a batch system allows."""
    limits = [math.inf]  # where nothing is known, a failed allocation gives the refusal
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        group = Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        for folder in Path(group), *Path(group).parents:
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((_CGROUPS / folder / "memory.max").read_text()))
    return min(limits)
