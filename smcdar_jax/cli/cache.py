"""JAX's persistent compilation cache, so that only the first run pays for compiling."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from smcdar_jax.evaluation.compiled.internals import internal

# JAX's own thresholds would leave out the many small functions that add up to seconds.
_THRESHOLDS = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}


def enable_compilation_cache() -> None:
    """Do nothing if the user has configured the cache, or if its folder cannot be written."""
    import jax

    settings = jax.config.values
    chosen = settings.get("jax_compilation_cache_dir", "unknown") is not None
    if chosen or not settings.get("jax_enable_compilation_cache"):
        return
    try:
        folder = user_cache_path("smcdar", appauthor=False, opinion=False) / "jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: no home folder
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, value in _THRESHOLDS.items():
        if name in settings and name.upper() not in os.environ:
            jax.config.update(name, value)
    if reset := internal("jax.experimental.compilation_cache.compilation_cache", "reset_cache"):
        reset()  # a model file may have compiled something already
    _remove_entries_that_fail(folder)
    # A damaged entry or a full disk only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _remove_entries_that_fail(folder: Path) -> None:
    """JAX never overwrites an entry, so one that a kill has torn would fail for ever."""
    compilation_cache = internal("jax._src.compilation_cache")
    if (read := getattr(compilation_cache, "get_executable_and_time", None)) is None:
        return

    def read_or_remove(key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return read(key, *args, **kwargs)
        except Exception:
            (folder / f"{key}-cache").unlink(missing_ok=True)
            raise

    vars(compilation_cache)["get_executable_and_time"] = read_or_remove
