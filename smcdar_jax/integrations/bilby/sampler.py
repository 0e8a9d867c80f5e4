"""The class that bilby calls."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.prior import ConditionalPriorDict
from bilby.core.sampler.base_sampler import NestedSampler, Sampler
from bilby.core.utils import command_line_args, logger, random

import smcdar_jax as smc
from smcdar_jax.auto import roughness
from smcdar_jax.errors import ModelError, SamplingError, SettingsError, SmcWarning
from smcdar_jax.evaluation.interrupts import Terminated, terminate_on_sigterm
from smcdar_jax.integrations.bilby.blocks import Single, in_order, parents, with_descendants
from smcdar_jax.integrations.bilby.checks import check_translation
from smcdar_jax.integrations.bilby.constraints import Constraints
from smcdar_jax.integrations.bilby.likelihood import POINT, LogLikelihood, with_infinity
from smcdar_jax.integrations.bilby.log_prior import log_priors
from smcdar_jax.integrations.bilby.side_effects import (
    alarm_as_sigterm,
    own_randomness,
    state_restored,
)
from smcdar_jax.integrations.bilby.transform import PriorTransform
from smcdar_jax.modelling.priors.unit_cube import Fixed
from smcdar_jax.run.checkpoints.saving import stored_seed

_FOR_SAMPLE = (
    *("num_particles", "method", "progress", "budget", "round_size", "max_evaluations"),
    *("reuse", "on_nan", "on_error", "cost_ratio"),
)
_BATCH = 16_384


class Smcdar(Sampler):
    """Takes the arguments of `smcdar_jax.sample` by their names, and these.

    Args:
        surrogate: A cheaper bilby likelihood of the same parameters.
        pool: Anything with a `map` or a `submit`, in place of `npool`.
        resume: Whether to go on from the checkpoint in `outdir`, with the seed that it holds.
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
        # bilby_pipe creates each expected output, empty, before the job starts.
        is_placeholder = checkpoint.is_file() and not checkpoint.stat().st_size
        if is_placeholder or not self.kwargs["resume"] or command_line_args.clean:
            checkpoint.unlink(missing_ok=True)
        self.kwargs["seed"] = self._seed(checkpoint)
        try:
            with (
                terminate_on_sigterm(),
                alarm_as_sigterm(),
                state_restored(self.priors, self.likelihood, self.kwargs["surrogate"]),
            ):
                return self._sample(checkpoint)
        except (KeyboardInterrupt, Terminated):
            sys.exit(self.exit_code)  # by which bilby_pipe knows to submit the job again

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        super()._translate_kwargs(kwargs)
        for name in NestedSampler.npoints_equiv_kwargs:
            if name in kwargs:
                kwargs["num_particles"] = kwargs.pop(name)
        for name in self.npool_equiv_kwargs:
            self._npool = kwargs.pop(name, self._npool)
        return kwargs

    def _initialise_parameters(self) -> None:
        """bilby would leave a conditional delta function where it was made."""
        with own_randomness():
            super()._initialise_parameters()
        varying = with_descendants(self.priors, self.search_parameter_keys)
        with state_restored(self.priors):
            for key in in_order(self.priors):
                if key in self.fixed_parameter_keys and key in varying:
                    del self.parameters[key]
                    self.fixed_parameter_keys.remove(key)
                    self.search_parameter_keys.append(key)
                elif key in self.fixed_parameter_keys and parents(self.priors, key):
                    block = Single(self.priors, [key])
                    (self.parameters[key],) = block.rescale(np.array([0.5]), self.parameters)

    def _verify_parameters(self) -> None:
        with state_restored(self.priors), own_randomness():
            try:
                super()._verify_parameters()
            except TypeError:  # it draws arrays of one value, which a condition need not take
                draw = self.priors.sample()
                self.log_likelihood([draw[key] for key in self.search_parameter_keys])

    def _verify_use_ratio(self) -> None:
        with state_restored(self.priors), own_randomness():
            super()._verify_use_ratio()

    def _time_likelihood(self, n_evaluations: int = 100) -> float:
        """bilby would spend a hundred evaluations on this."""
        return np.nan

    def _check_cached_result(self, result_class: Any = None) -> None:
        super()._check_cached_result(result_class)
        record = ((self.cached_result and self.cached_result.meta_data) or {}).get("smcdar")
        if record and "is_checked" not in record and isinstance(self.priors, ConditionalPriorDict):
            _warn(
                f"The saved result {self.label!r} in {self.outdir} is from a version of smcdar-jax "
                "that misread a ConditionalPriorDict, so it is probably wrong. Run it again with "
                "clean=True."
            )

    def _seed(self, checkpoint: Path) -> int:
        """A run keeps its own, as dynesty's does. bilby_pipe passes a new one at each restart."""
        given, stored = self.kwargs["seed"], stored_seed(checkpoint)
        if stored is None:
            return int(random.rng.integers(2**31)) if given is None else given
        if given not in (None, stored):
            logger.warning(
                f"Resuming the run in {checkpoint}, which keeps its seed of {stored}. For a new "
                f"run with seed {given}, pass resume=False or another label."
            )
        return stored

    def _sample(self, checkpoint: Path) -> Any:
        transform = PriorTransform(self.priors, self.search_parameter_keys, self.parameters)
        constraints, likelihood = Constraints(transform), LogLikelihood(self, self.likelihood)
        if transform.random_keys:
            self._check_random(transform, constraints)
        doubts = check_translation(
            transform, constraints, likelihood, lambda at: with_infinity(self.log_likelihood(at))
        )
        for doubt in doubts:
            _warn(doubt)
        options = {name: self.kwargs[name] for name in _FOR_SAMPLE if self.kwargs[name] is not None}
        model = self._model(transform, constraints, likelihood)
        with warnings.catch_warnings():
            if transform.random_keys:  # each point has a seed of its own, which is rough and right
                warnings.filterwarnings("ignore", re.escape(roughness.WARNING))
            found = smc.sample(model, seed=self.kwargs["seed"], checkpoint=checkpoint, **options)
        if found.status == "budget_exhausted":
            raise SamplingError(found.diagnostics[-1])
        harmless = [roughness.WARNING] * bool(transform.random_keys)
        doubts += [each for each in found.diagnostics if each not in harmless]
        result = self._filled(found, doubts)
        result.log_prior_evaluations = log_priors(transform, constraints, result.samples)
        return result

    def _check_random(self, transform: PriorTransform, constraints: Constraints) -> None:
        cause = f"The rescale of {', '.join(sorted(transform.random_keys))} is random"
        if self.kwargs["budget"] is not None:
            raise SettingsError(
                f"{cause}, so only a call of the likelihood ties a draw to its values, and budget "
                "would give draws without one. Leave it out, or make rescale a function of its "
                "argument alone."
            )
        if (constraints or self.kwargs["surrogate"] is not None) and not transform.is_repeatable():
            raise ModelError(
                f"{cause} in a way that cannot be seeded, so a constraint or a surrogate would see "
                "other values than the likelihood does. Draw from bilby.core.utils.random.rng, or "
                "make rescale a function of its argument alone."
            )

    def _model(
        self, transform: PriorTransform, constraints: Constraints, likelihood: LogLikelihood
    ) -> "smc.Model":
        keys, priors, is_random = transform.keys, self.priors, bool(transform.random_keys)
        pool, surrogate = self.kwargs["pool"], self.kwargs["surrogate"]
        where = {"workers": self.npool or 1} if pool is None else {"executor": pool}
        determined: dict[str, Any] = {
            key: Fixed.BY_TRANSFORM for key in keys if key not in transform.sampled_keys
        }
        constraint = smc.BlackBox(constraints, vectorized=True, batch_size=_BATCH)
        return smc.Model.from_transform(
            smc.BlackBox(transform, vectorized=True, batch_size=_BATCH),
            smc.BlackBox(likelihood.with_point if is_random else likelihood, **where),
            keys,
            [key for key in keys if priors[key].boundary == "periodic"],
            surrogate=None if surrogate is None else LogLikelihood(self, surrogate),
            constraint=constraint if constraints else None,
            fixed=determined,
        )

    def _filled(self, found: "smc.Result", doubts: list[str]) -> Any:
        result, values, samples = self.result, found.log_likelihood, found.samples
        columns = [samples[key] for key in self.search_parameter_keys]
        result.samples = np.array(samples.get(POINT, np.column_stack(columns)))
        result.log_likelihood_evaluations = (
            np.full(found.num_particles, np.nan) if values is None else values
        )
        result.log_evidence, result.log_evidence_err = found.log_evidence, found.log_evidence_se
        result.num_likelihood_evaluations = found.num_full_evaluations
        record = {"status": found.status, "diagnostics": doubts, "is_checked": True}
        result.meta_data = (result.meta_data or {}) | {"smcdar": record}
        # The result is saved, and its file holds plain values only.
        plain = int | float | str | None
        result.sampler_kwargs = {
            k: v if isinstance(v, plain) else type(v).__name__ for k, v in self.kwargs.items()
        }
        return result


def _warn(message: str) -> None:
    warnings.warn(message, SmcWarning, stacklevel=2)
