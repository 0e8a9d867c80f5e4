"""Emulated draws for a forward model of so many inputs that only a subspace can be learnt.

Explorers could not follow such a posterior. Hamiltonian particles do, on the emulator, with the
scores of its error as further parameters.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smcdar_jax.auto.confirm.emulated import emulated_step, errors_at
from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.outset import outset
from smcdar_jax.auto.learn.output_fits import gap_filler, output_frame
from smcdar_jax.auto.move.hamiltonian.bridge import BridgeState, HamiltonianMover, first_particles
from smcdar_jax.auto.move.hamiltonian.paths import Paths
from smcdar_jax.auto.move.hamiltonian.scouts import Scouts
from smcdar_jax.auto.move.mover import MoveState
from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.covariance import robust_spread
from smcdar_jax.core.particles import BaseDensities, Population, distinct_rows
from smcdar_jax.emulation.subspace import MOST_RUNS, Subspace, distances, fit_subspace
from smcdar_jax.errors import SamplingError
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.evaluator import CompiledEvaluator
from smcdar_jax.evaluation.evaluator import Gradient
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.kernels.metropolis import place_on_host
from smcdar_jax.kernels.stage import Context, Step
from smcdar_jax.modelling.gradients import gradient_program

_FIRST_SHARE = 0.4  # of the runs, which are made round the optimum
_NEAR = 1.6  # times the draws' own distance from their mean, for a run to be learnt from
_REMEDY = (
    "With so many inputs, only the directions that the data inform were emulated, and the data's "
    "errors were widened by the emulator's. So the best determined combinations of the parameters "
    "are too wide. For exact draws, write the model in JAX, or give the log-likelihood's adjoint "
    "as value_and_grad."
)


class Projection:
    """`prior_draws` are positions."""

    def __init__(self, finder: Finder, prior_draws: np.ndarray) -> None:
        assert finder.runner.forward is not None
        self.finder, self.plan, self.context = finder, finder.plan, finder.runner.context
        self.ledger, self.dimension = finder.runner.forward, finder.plan.dimension
        self.spread = robust_spread(prior_draws)[self.ledger.inputs]

    def emulate(self) -> tuple[Step, Ending]:
        """Runs round the optimum, and then at draws of their emulator, teach the last one."""
        runs, count = min(self.plan.remaining, MOST_RUNS), self.context.num_particles
        start = outset(self.finder, max(int(runs), 4 * self.dimension))
        position = np.asarray(start.draws.position)[np.isfinite(start.log_density)]
        self.ledger.log_likelihood_once(position[: int(_FIRST_SHARE * runs)])
        later = int(min(self.plan.remaining, (1 - _FIRST_SHARE) * runs))
        draws = self._sample(self._fit(position), position, max(later, 4 * self.dimension))[0]
        position = np.asarray(draws.position)[:, : self.dimension]
        self.ledger.log_likelihood_once(position[:later])

        fit = self._fit(position)
        draws, step, sampled = self._sample(fit, position, count)
        position, scores = np.split(draws.position, [self.dimension], axis=1)
        position, tested = (
            self.context.wrap(position),
            distinct_rows(position)[: self.plan.final_test],
        )
        log_weights = errors_at(self.ledger, position[tested], draws.log_likelihood[tested])
        with crossing():
            components = jax.vmap(fit.components)(position[:, self.ledger.inputs], scores)
        codes = gap_filler(self.ledger).restored(fit.level + np.asarray(components) @ fit.loadings)
        particles = place_on_host(position, self.context.base)._replace(
            surrogate=draws.log_likelihood
        )
        step, ending = emulated_step(
            self.context, particles, step.moves, sampled.evidence, log_weights, 0.0, _REMEDY
        )
        return step, ending._replace(output_codes=codes, doubts=ending.doubts + sampled.doubts)

    def _fit(self, draws: np.ndarray) -> Subspace:
        gaps, inputs = gap_filler(self.ledger), self.ledger.inputs
        runs = gaps.filled(self.ledger.runs_of(0))
        is_near = distances(runs.position[:, inputs], draws[:, inputs]) < _NEAR
        runs = runs.rows(np.flatnonzero(is_near & np.isfinite(runs.codes).all(axis=1))[-MOST_RUNS:])
        if len(runs.values) < len(inputs) + 8:
            raise SamplingError(
                f"Only {len(runs.values)} runs of the model near its optimum gave outputs, which "
                f"is too few for {len(inputs)} inputs. Raise the budget, or keep the prior to "
                "where the model runs."
            )
        frame = output_frame(
            runs, lambda at, codes: self.ledger.misfit_of_codes(at, gaps.restored(codes))
        )
        return fit_subspace(runs.position[:, inputs], runs.codes, frame, self.spread)

    def _sample(
        self, fit: Subspace, near: np.ndarray, count: int
    ) -> tuple[Population, Step, Ending]:
        """Positions with the error's scores appended; their last stage; and how it ended."""
        context, size = self._on_emulator(fit, count), self.dimension + len(fit.error)
        plan, moves, state = Plan(context, size, None), MoveState(), BridgeState()
        paths, near = Paths(context, None, state.pace), near[: plan.bridge_size]
        start = np.hstack([near, context.generator.standard_normal((len(near), len(fit.error)))])
        draws = paths.evaluated(place_on_host(start, context.base)).particles
        state.frame = Scouts(paths, plan).survey(draws, None).frame
        place, ending = first_particles(paths, state, plan.bridge_size), None
        while ending is None:
            step, ending = HamiltonianMover(paths, plan, moves, state).advance(place)
            assert step is not None  # there is no budget to run out of
            place = step.place
        assert step is not None
        return place.population, step, ending

    def _on_emulator(self, fit: Subspace, count: int) -> Context:
        """A run of its own, whose likelihood is the misfit of the emulated outputs."""
        outer, dimension, codec = self.ledger, self.dimension, self.ledger.account.codec
        assert codec is not None
        level = codec.decode(gap_filler(outer).restored(fit.level))
        loadings = codec.expand(fit.loadings)
        misfit = outer.misfit.evaluator().traced
        base = self.context.base
        scores = np.zeros(len(fit.error))

        def log_likelihood(point: jax.Array) -> jax.Array:
            outputs = level + fit.components(point[outer.inputs], point[dimension:]) @ loadings
            return misfit(jnp.concatenate([point[:dimension], outputs])[None])[0, 0]

        def describe(point: np.ndarray) -> str:
            return outer.describe(point[:dimension])

        program = gradient_program(log_likelihood, dimension + len(scores))
        evaluator = CompiledEvaluator(
            program, None, "The misfit", describe, chunk_limit=self.plan.num_scouts
        )
        ledger = Ledger(
            evaluator, None, describe=describe, open_gradient=lambda: Gradient(evaluator)
        )
        is_allowed = outer.is_allowed
        if is_allowed is not None:
            ledger.is_allowed = lambda points: is_allowed(points[:, :dimension])
        seams = None if base.seams is None else np.append(base.seams, scores + np.nan)
        base = BaseDensities(Partial(_with_scores, base.log_prior, scores), None, seams)
        return replace(self.context, base=base, ledger=ledger, num_particles=count)


def _with_scores(log_prior: Any, like: jax.Array, point: jax.Array) -> jax.Array:
    position, scores = point[: -len(like)], point[-len(like) :]
    return log_prior(position) + jax.scipy.stats.norm.logpdf(scores).sum()
