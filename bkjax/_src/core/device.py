"""The device that a program will run on, and how much memory there is."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

_CGROUPS = Path("/sys/fs/cgroup")


def default_device() -> Any:
    """That of `jax.default_device`, which `jax.default_backend` does not heed."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_device = chosen is not None and not isinstance(chosen, str)
    return chosen if is_device else jax.local_devices(backend=chosen)[0]


def platform() -> str:
    return default_device().platform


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
