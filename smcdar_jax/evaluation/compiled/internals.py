"""Names that JAX does not promise to keep. Each user of one does without it if it has gone."""

from importlib import import_module
from typing import Any


def internal(module: str, name: str = "") -> Any:
    """That module of JAX, or a name in it. None if this JAX has no such thing."""
    try:
        found = import_module(module)
    except ImportError:
        return None
    return getattr(found, name, None) if name else found
