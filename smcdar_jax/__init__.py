"""Exact posteriors and evidence for expensive likelihoods, by learnt surrogates and SMC."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from smcdar_jax.errors import SmcError, SmcWarning
from smcdar_jax.evaluation import forks as _forks  # noqa: F401  (it must precede any fork)

# JAX would take 75% of a GPU as it starts, and leave workers that need the GPU without it.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

if TYPE_CHECKING:
    from smcdar_jax.evaluation.workers.blackbox import BlackBox
    from smcdar_jax.evaluation.workers.command import Command
    from smcdar_jax.methods import Method
    from smcdar_jax.modelling.model import Model
    from smcdar_jax.results.combination import combine
    from smcdar_jax.results.comparison import compare
    from smcdar_jax.results.result import Result, load
    from smcdar_jax.run.designs import Evaluations
    from smcdar_jax.run.many.sampling import sample_many
    from smcdar_jax.run.sampling import sample
    from smcdar_jax.run.study.study import Study

__version__ = "0.2.0"
__all__ = [
    "BlackBox",
    "Command",
    "Evaluations",
    "Method",
    "Model",
    "Result",
    "SmcError",
    "SmcWarning",
    "Study",
    "combine",
    "compare",
    "load",
    "sample",
    "sample_many",
]

# Loaded on first use, so that `smcdar --help` and worker processes do not import JAX.
_HOMES = {
    "BlackBox": "evaluation.workers.blackbox",
    "Command": "evaluation.workers.command",
    "Evaluations": "run.designs",
    "Method": "methods",
    "Model": "modelling.model",
    "Result": "results.result",
    "Study": "run.study.study",
    "combine": "results.combination",
    "compare": "results.comparison",
    "load": "results.result",
    "sample": "run.sampling",
    "sample_many": "run.many.sampling",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
