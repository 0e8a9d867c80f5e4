"""`bilby.run_sampler(likelihood, priors, sampler="smcdar")`."""

import copy
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.prior import JointPrior
from bilby.core.sampler.base_sampler import NestedSampler, Sampler
from bilby.core.utils import command_line_args, random

import smcdar_jax as smc
from smcdar_jax.errors import SamplingError
from smcdar_jax.evaluation.interrupts import Terminated
from smcdar_jax.run.checkpoint import stored_seed

_FOR_SAMPLE = (
    *("num_particles", "method", "progress", "budget", "round_size", "max_evaluations"),
    *("reuse", "on_nan", "on_error", "cost_ratio"),
)


class Smcdar(Sampler):
    """Takes the arguments of `smcdar_jax.sample` by their names, and these.

    Args:
        surrogate: A cheaper bilby likelihood of the same parameters.
        pool: Anything with a `map` or a `submit`, in place of `npool`.
        resume: Whether to go on from the checkpoint in `outdir`.
    """

    _npool: Any
    sampler_name = "smcdar"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = dict.fromkeys(
        (*_FOR_SAMPLE, "seed", "surrogate", "pool")
    ) | {"resume": True}

    @property
    def external_sampler_name(self) -> str:
        return "smcdar_jax"

    @classmethod
    def get_expected_outputs(
        cls, outdir: Any = None, label: Any = None
    ) -> tuple[list[str], list[str]]:
        return [str(Path(outdir, f"{label}_smcdar.checkpoint"))], []

    def run_sampler(self) -> Any:
        checkpoint = Path(self.get_expected_outputs(self.outdir, self.label)[0][0])
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        if not self.kwargs["resume"] or command_line_args.clean:
            checkpoint.unlink(missing_ok=True)
        if self.kwargs["seed"] is None:
            seed = stored_seed(checkpoint)
            self.kwargs["seed"] = int(random.rng.integers(2**31)) if seed is None else seed
        options = {name: self.kwargs[name] for name in _FOR_SAMPLE if self.kwargs[name] is not None}
        try:
            with _alarm_as_sigterm():
                found = smc.sample(
                    self._model(), seed=self.kwargs["seed"], checkpoint=checkpoint, **options
                )
        except (KeyboardInterrupt, Terminated):
            sys.exit(self.exit_code)  # by which bilby_pipe knows to submit the job again
        if found.status == "budget_exhausted":
            raise SamplingError(found.diagnostics[-1])
        return self._filled(found)

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        super()._translate_kwargs(kwargs)
        for name in NestedSampler.npoints_equiv_kwargs:
            if name in kwargs:
                kwargs["num_particles"] = kwargs.pop(name)
        for name in self.npool_equiv_kwargs:
            self._npool = kwargs.pop(name, self._npool)
        return kwargs

    def _time_likelihood(self, n_evaluations: int = 100) -> float:
        """bilby would spend a hundred evaluations on this."""
        return np.nan

    def _model(self) -> "smc.Model":
        keys, priors, pool = self.search_parameter_keys, self.priors, self.kwargs["pool"]
        # A joint prior rescales one point at a time.
        is_vectorized = not any(isinstance(priors[key], JointPrior) for key in keys)

        def transform(cube: np.ndarray) -> np.ndarray:
            columns = priors.rescale(keys, cube.T)
            return np.reshape([np.ravel(column) for column in columns], cube.T.shape).T

        def is_allowed(params: dict[str, np.ndarray]) -> np.ndarray:
            fixed = {key: np.full(len(params[keys[0]]), v) for key, v in self.parameters.items()}
            return np.asarray(priors.evaluate_constraints(params | fixed)) > 0

        where = {"workers": self.npool or 1} if pool is None else {"executor": pool}
        surrogate = self.kwargs["surrogate"]
        constraint = smc.BlackBox(is_allowed, vectorized=True, batch_size=16_384)
        return smc.Model.from_transform(
            smc.BlackBox(
                transform, vectorized=is_vectorized, batch_size=16_384 if is_vectorized else None
            ),
            smc.BlackBox(_Likelihood(self, self.likelihood), **where),
            keys,
            [key for key in keys if priors[key].boundary == "periodic"],
            surrogate=None if surrogate is None else _Likelihood(self, surrogate),
            constraint=constraint if self.constraint_parameter_keys else None,
        )

    def _filled(self, found: "smc.Result") -> Any:
        result, values = self.result, found.log_likelihood
        result.samples = np.column_stack([found.samples[key] for key in self.search_parameter_keys])
        result.log_likelihood_evaluations = (
            np.full(found.num_particles, np.nan) if values is None else values
        )
        result.log_evidence, result.log_evidence_err = found.log_evidence, found.log_evidence_se
        result.num_likelihood_evaluations = found.num_full_evaluations
        record = {"status": found.status, "diagnostics": list(found.diagnostics)}
        result.meta_data = (result.meta_data or {}) | {"smcdar": record}
        # The result is saved, and its file holds plain values only.
        plain = int | float | str | None
        result.sampler_kwargs = {
            k: v if isinstance(v, plain) else type(v).__name__ for k, v in self.kwargs.items()
        }
        return result


class _Likelihood:
    """bilby's own call of a likelihood, without the parts of a sampler that cannot travel."""

    def __init__(self, sampler: Sampler, likelihood: Any) -> None:
        self.sampler = copy.copy(sampler)
        vars(self.sampler).update(
            likelihood=likelihood,
            likelihood_benchmark=False,
            _kwargs={},
            result=None,
            priors=None,
            likelihood_count=None,
        )

    def __call__(self, theta: np.ndarray) -> float:
        value = self.sampler.log_likelihood(theta)
        return -np.inf if value == np.nan_to_num(-np.inf) else value  # bilby's word for impossible


@contextmanager
def _alarm_as_sigterm() -> Iterator[None]:
    """bilby_pipe ends a job's turn with an alarm."""
    if not hasattr(signal, "SIGALRM") or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
    try:
        yield
    finally:
        signal.signal(signal.SIGALRM, previous or signal.SIG_DFL)
