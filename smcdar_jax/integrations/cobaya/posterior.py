"""A Cobaya model as a function of a vector, which is the same function in every process."""

import logging
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from cobaya import mpi
from cobaya.log import logger_setup
from cobaya.model import Model

from smcdar_jax.errors import ModelError
from smcdar_jax.integrations.comparisons import described, require_same_value

PARTS = ("logpriors", "loglikes", "derived")  # of a chain's row
_PROCESS_DRIFT = 1e-3  # a theory code may round, or set up its grids, otherwise in another process
_at_hand: dict[str, Any] = {}  # the models that this process has built already, as MPI's have


class Recipe(NamedTuple):
    """What a worker needs to build the model, since a theory code cannot be pickled."""

    info: Any
    stops_at_error: list[bool]
    requirements: Any  # those added by hand
    log_level: int
    process: int

    @classmethod
    def of(cls, model: Any) -> "Recipe":
        root = logging.getLogger()
        # The file of a debug log stays with the process that opened it.
        shown = [h.level for h in root.handlers if getattr(h, "stream", None) is sys.stdout]
        info = model.info()
        # An instance is listed again under its own name, which is not that of a component.
        for kind, built in (("likelihood", model.likelihood), ("theory", model.theory)):
            given = info.get(kind) or {}
            info[kind] = {name: each for name, each in given.items() if name in built}
        return cls(
            info,
            [component.stop_at_error for component in model.components],
            getattr(model, "_manual_requirements", None),
            max([root.level, *shown]),
            os.getpid(),
        )

    def build(self) -> Any:
        if os.getpid() != self.process:
            mpi.set_mpi_disabled()
            logger_setup(self.log_level)
        info = self.info
        model = Model(
            info["params"],
            info["likelihood"],
            info.get("prior"),
            info.get("theory"),
            packages_path=info.get("packages_path"),
            timing=info.get("timing"),
        )
        for component, stops in zip(model.components, self.stops_at_error, strict=True):
            component.stop_at_error = stops
        if self.requirements:
            model.add_requirements(self.requirements)
        _cache_constants_only(model)
        return model


class Posterior:
    """The likelihoods and any external priors, with all that a chain's row needs."""

    def __init__(self, token: str, model: Any) -> None:
        self.token, self._model, self._recipe = token, model, b""
        self.is_random = False  # if so, even a component with fixed inputs runs at every call
        self.witness: tuple[np.ndarray, float] | None = None  # a value that every process must give

    def __getstate__(self) -> dict[str, Any]:
        if not self._recipe and mpi.size() < 2:
            self.pack_for_workers()
        return vars(self) | {"_model": None}

    @property
    def model(self) -> Any:
        if self._model is None:
            model = _at_hand.get(self.token) or pickle.loads(self._recipe).build()
            self._model = self._checked(model)
        return self._model

    def __call__(self, point: np.ndarray) -> Any:
        return with_parts(self.model.logposterior(point, cached=not self.is_random))

    def pack_for_workers(self) -> None:
        """Before any call: a component that is an instance brings its theory's results along."""
        recipe = Recipe.of(self._model)
        try:
            self._recipe = cloudpickle.dumps(recipe)
        except Exception as error:
            raise ModelError(
                f"The model's input cannot be sent to workers: {error}. Give its components as "
                "classes and not as instances, or run it under MPI."
            ) from error

    def _checked(self, model: Any) -> Any:
        if self.witness is not None:
            point, value = self.witness
            require_same_value(
                "A worker's copy of the model",
                "the main process",
                lambda: _value(model.logposterior(point, cached=False)),
                lambda: value,
                described(list(model.parameterization.sampled_params()), point),
                "Each process builds the model from its input. Make every change there, and seed "
                "anything that a component draws as it starts, or use one process.",
                _PROCESS_DRIFT,
            )
        return model


@contextmanager
def lent(model: Any, token: str, cache_size: int) -> Iterator[Posterior]:
    """The model's posterior for one run. Afterwards its caches have this size again."""
    _at_hand[token] = model
    _cache_constants_only(model)
    try:
        yield Posterior(token, model)
    finally:
        del _at_hand[token]
        model.set_cache_size(cache_size)


def _cache_constants_only(model: Any) -> None:
    """We repeat a point only to see whether its value repeats, which a cache would hide."""
    for components in model.sampled_dependence.values():
        for component in components:
            component.set_cache_size(0)


def with_parts(found: Any) -> Any:
    """The log-likelihood, and with it the parts of a chain's row if the point is possible."""
    value = _value(found)
    if not np.isfinite(value):
        return value
    return value, {f"cobaya {part}": np.array(getattr(found, part), float) for part in PARTS}


def _value(found: Any) -> float:
    """The priors of single parameters are in the transform."""
    if not len(found.loglikes):  # a prior ruled the point out
        return -np.inf
    return np.sum(found.logpriors[1:]) + np.sum(found.loglikes)
