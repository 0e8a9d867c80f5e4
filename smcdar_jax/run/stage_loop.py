"""The stage loop that every method shares: reweight, resample, mutate (the paper's Algorithm 1)."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.particles import distinct_share, take, to_host
from smcdar_jax.core.resampling import resample
from smcdar_jax.core.tempering import reweight
from smcdar_jax.errors import SamplingError
from smcdar_jax.kernels.mutator import Mutator, Resampled, Workshop
from smcdar_jax.methods import Method
from smcdar_jax.results.records import Stage
from smcdar_jax.run.route import Place, Route


@dataclass
class Run:
    """A method's parts, and how far they have come."""

    method: Method
    workshop: Workshop
    route: Route
    mutator: Mutator
    place: Place
    stages: list[Stage] = field(default_factory=list)


def run_stages(run: Run) -> Iterator[Stage]:
    """Advance to the end of the route, pausing after each stage."""
    while not run.route.is_finished(run.place):
        run.place, stage = _stage(run)
        run.stages.append(stage)
        yield stage


def _stage(run: Run) -> tuple[Place, Stage]:
    method, ledger, generator = run.method, run.workshop.ledger, run.workshop.generator
    full_before, surrogate_before = ledger.num_full, ledger.num_surrogate
    (population, target, evidence), destination = run.route.prepare(run.place)

    step = reweight(population, target, destination, method.ess_fraction, run.route.slack)
    powers = target.powers.towards(destination, float(step.fraction))
    if powers == target.powers or len(run.stages) >= method.max_stages:
        raise SamplingError(_stalled(run))
    target = target._replace(powers=powers)

    uniforms = generator.random(run.route.size_at(powers))
    parents = resample(step.weights, uniforms, method.resampling, method.num_strata)
    # Shuffled, any leading rows of the population are a fair sample of it.
    parents = generator.permutation(np.asarray(parents))
    evidence = evidence.advance(step, parents)

    weighted = Cloud(np.asarray(population.position), np.asarray(step.weights))
    population, moves = run.mutator(Resampled(take(population, parents), parents, weighted), target)

    num_full = ledger.num_full - full_before
    num_surrogate = ledger.num_surrogate - surrogate_before
    return Place(to_host(population), target, evidence), Stage(
        temperature=powers.likelihood,
        surrogate_temperature=powers.surrogate,
        num_particles=len(parents),
        ess=float(step.ess),
        distinct=distinct_share(population.position),
        log_evidence=evidence.log_evidence,
        num_full_evaluations=num_full,
        num_surrogate_evaluations=num_surrogate,
        cost=num_full + num_surrogate / run.workshop.cost_ratio,
        **moves._asdict(),
    )


def _stalled(run: Run) -> str:
    powers = run.place.target.powers
    return (
        f"Tempering stalled at temperature {powers.likelihood:.3g} (the surrogate's is "
        f"{powers.surrogate:.3g}) after {len(run.stages)} stages. The log-likelihood may be "
        "unbounded, random or enormous: check its scale and narrow the prior. If it is sound, "
        "raise max_stages."
    )
