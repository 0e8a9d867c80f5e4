"""JAX's persistent compilation cache, so that only the first run pays for compiling."""

import os
import tempfile
import warnings

from platformdirs import user_cache_path

# JAX's own thresholds would leave out the many small functions that add up to seconds.
_THRESHOLDS = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}


def enable_compilation_cache() -> None:
    """Do nothing if the user has configured the cache, or if its folder cannot be written."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    settings = jax.config.values
    chosen = settings.get("jax_compilation_cache_dir", "unknown") is not None
    if chosen or not settings.get("jax_enable_compilation_cache"):
        return
    try:
        folder = user_cache_path("smcdar", appauthor=False, opinion=False) / "jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
        for entry in folder.iterdir():
            if not entry.stat().st_size:  # left by a kill or a full disk; JAX never overwrites it
                entry.unlink(missing_ok=True)
    except (OSError, RuntimeError):  # RuntimeError: no home folder
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, value in _THRESHOLDS.items():
        if name in settings and name.upper() not in os.environ:
            jax.config.update(name, value)
    compilation_cache.reset_cache()  # a model file may have compiled something already
    # A damaged entry or a full disk only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
