"""A private copy of PyTensor's table of JAX translations, with the entries that it lacks.

Importing that table turns on float64 for the whole process, and PyMC's own JAX samplers rely on it.
So the import can neither stand nor be undone. A copy leaves it to happen when they ask for it.
"""

import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import pytensor.link.jax
from jax.scipy import special
from pymc.distributions import multivariate
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.math import Erfcinv, Erfcx

_PACKAGE = "pytensor.link.jax.dispatch"
_LOCK = threading.RLock()
_copy: dict[str, ModuleType] = {}


@contextmanager
def private_dispatch() -> Iterator[Callable[..., Any]]:
    """Gives `jax_funcify`. PyTensor's rewrites, which import it late, meet the copy meanwhile."""
    with _LOCK:
        public = _swap_in(_copy)
        try:
            if not _copy:
                _load()
            funcify = _copy[_PACKAGE].jax_funcify
            if _PACKAGE in public:
                _adopt_users_entries(funcify, public[_PACKAGE].jax_funcify)
            yield funcify
        finally:
            _swap_in(public)


def _imported() -> dict[str, ModuleType]:
    return {
        name: module for name, module in sys.modules.copy().items() if name.startswith(_PACKAGE)
    }


def _swap_in(modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
    """Returns those that were there."""
    replaced = {name: sys.modules.pop(name) for name in _imported()}
    sys.modules.update(modules)
    vars(pytensor.link.jax).pop("dispatch", None)
    if _PACKAGE in modules:
        vars(pytensor.link.jax)["dispatch"] = modules[_PACKAGE]
    return replaced


def _load() -> None:
    was_wide = jax.enable_x64.get_global()
    try:
        funcify = importlib.import_module(_PACKAGE).jax_funcify
    finally:
        jax.config.update("jax_enable_x64", was_wide)
    funcify.register(CheckAndRaise, _check)
    funcify.register(Erfcinv, lambda *_, **__: lambda x: -special.ndtri(x / 2) / 2**0.5)
    if hasattr(special, "erfcx"):
        funcify.register(Erfcx, lambda *_, **__: special.erfcx)
    if hasattr(multivariate, "PosDefMatrix"):
        funcify.register(multivariate.PosDefMatrix, lambda *_, **__: _is_positive_definite)
    _copy.update(_imported())


def _adopt_users_entries(funcify: Any, public: Any) -> None:
    """PyMC's own are left out, since they drop the parameter checks."""
    for kind, translate in list(public.registry.items()):
        if not getattr(translate, "__module__", "").startswith(("pytensor.", "pymc.")):
            funcify.register(kind, translate)


def _check(op: Any, **_: Any) -> Callable[..., Any]:
    """Compiled code cannot raise, so a failed check gives -inf, or NaN where PyMC would raise."""
    failed = -jnp.inf if getattr(op, "can_be_replaced_by_ninf", False) else jnp.nan

    def checked(value: Any, *conditions: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):  # a shape or an index
            return value
        return jnp.where(jnp.array([jnp.all(each) for each in conditions]).all(), value, failed)

    return checked


def _is_positive_definite(matrix: jax.Array) -> jax.Array:
    return ~jnp.isnan(jnp.linalg.cholesky(matrix)).any(axis=(-2, -1))
