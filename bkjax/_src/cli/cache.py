"""Keep compiled programs between runs, in JAX's persistent cache."""

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**28  # some hundreds of programs; JAX's own limit needs another package
_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def compiled_programs(*, keep: bool) -> Iterator[None]:
    """A block in which JAX reuses programs from the disk, or does not. It restores `jax.config`."""
    folder, settings = None, dict[str, Any]()
    if not keep:
        settings = {"jax_enable_compilation_cache": False}
    elif not jax.config.values["jax_compilation_cache_dir"] and (folder := _private_folder()):
        settings = {
            "jax_compilation_cache_dir": str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0.0,  # the small programs add up
            "jax_raise_persistent_cache_errors": False,
        }
    before = {name: jax.config.values[name] for name in settings}
    try:
        _configure(settings)
        with _healing(folder):
            yield
    finally:
        _configure(before)
        if folder is not None:
            _prune(folder)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads these settings only once otherwise


def _private_folder() -> Path | None:
    """A folder that only this user can write to, since JAX runs what it finds there; or None."""
    try:
        named = (Path(os.environ.get(name, "")) for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"))
        folder = (next(filter(Path.is_absolute, named), None) or Path.home() / ".cache") / "bkjax"
        folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        if os.name == "posix":
            found = folder.stat()
            if found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
                return None
            if found.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
                folder.chmod(found.st_mode & stat.S_IRWXU)
    except (OSError, RuntimeError):  # RuntimeError: there is no home
        return None
    return folder


@contextlib.contextmanager
def _healing(folder: Path | None) -> Iterator[None]:
    """Silence JAX's complaints, and delete what it complains of: it never replaces an entry."""
    show = warnings.showwarning

    def handle(message: Any, *details: Any, **more: Any) -> None:
        complaint = re.match(_COMPLAINT, str(message))
        if complaint is None:
            show(message, *details, **more)
        elif folder is not None:
            with contextlib.suppress(OSError):
                for entry in folder.iterdir():
                    if entry.name.startswith(f"{complaint[2]}-"):
                        entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT)
        warnings.showwarning = handle
        yield


def _prune(folder: Path) -> None:
    """Delete the oldest entries beyond the limit."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += found.st_size
            if total > _MOST_BYTES:
                path.unlink()
