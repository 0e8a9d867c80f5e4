"""Choosing and sizing the parts that a method's settings call for."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import jax
import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.route import AutoRoute
from smcdar_jax.evaluation.compiled.chunks import measure
from smcdar_jax.evaluation.compiled.staging import stage, vector
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.kernels.stage import Place, Route, Workshop
from smcdar_jax.methods import Method
from smcdar_jax.modelling.evaluators import describe, open_evaluator
from smcdar_jax.modelling.model import Model
from smcdar_jax.paper.route import PaperRoute
from smcdar_jax.run.stage_loop import Run
from smcdar_jax.run.start import resolve_start

_GRADIENT_DIMENSION = 20  # from here up, gradient steps repay their cost
_EXPLORERS = 2048  # enough to show a mixture a tail or a mode of 1%
_PROBE_CHUNK = 24  # tests and climbs come a few at a time, however many particles there are
_CPU_BLOCK, _ACCELERATOR_BLOCK = 256, 4096


def open_ledger(
    model: Model,
    method: Method,
    num_particles: int,
    resources: ExitStack,
    *,
    batch_size: int | None,
    max_evaluations: int | None,
    raise_on_nan: bool,
    reject_errors: bool,
) -> Ledger:
    def opened(role: str, chunk_limit: int) -> Evaluator:
        evaluator = open_evaluator(
            model, role, chunk_limit=chunk_limit, batch_size=batch_size, reject_errors=reject_errors
        )
        resources.callback(evaluator.close)
        return evaluator

    # Screened batches have any size, and a chunk is padded: small chunks keep the waste small.
    chunk_limit = num_particles if method.kernel == "mh" else max(num_particles // 250, 2)
    if method.kernel == "subchain":
        chunk_limit = min(chunk_limit, _PROBE_CHUNK)
    uses_surrogate = (
        method.needs_surrogate
        or method.kernel == "subchain"
        or (method.surrogate_temperature == "auto")
    )
    return Ledger(
        opened("likelihood", chunk_limit),
        opened("surrogate", _block_size(batch_size))
        if uses_surrogate and model.surrogate is not None
        else None,
        partial(describe, model),
        max_evaluations=max_evaluations,
        raise_on_nan=raise_on_nan,
    )


def assemble(
    model: Model,
    method: Method,
    ledger: Ledger,
    num_particles: int,
    seed: int,
    batch_size: int | None,
    warn: Callable[[str], None],
) -> Run:
    start, generator = resolve_start(model, method.initial), np.random.default_rng(seed)

    def alert(message: str) -> None:
        run.alerts.append(message)
        warn(message)

    def draw(count: int) -> Place:
        return start.draw(generator, count, workshop.base)

    ratio = cost_ratio(method, ledger)
    workshop = Workshop(method, num_particles, start.base, draw, ledger, generator, ratio, alert)
    # A surrogate alone has nothing to learn from, and nothing to confirm it.
    learns = method.kernel == "subchain" and not method.surrogate_only
    route: Route = _auto_route(model, workshop, batch_size) if learns else PaperRoute(workshop)
    run = Run(workshop, route, route.begin(), [])
    return run


def cost_ratio(method: Method, ledger: Ledger) -> float:
    """The ratio to plan with. Only "measure" reads the clock."""
    if method.cost_ratio == "measure" and np.isfinite(ledger.observed_cost_ratio):
        return ledger.observed_cost_ratio
    if method.cost_ratio is not None and method.cost_ratio != "measure":
        return float(method.cost_ratio)
    surrogate = ledger.surrogate_evaluator
    return 100.0 if surrogate is not None and surrogate.traced is None else 1000.0


def _auto_route(model: Model, workshop: Workshop, batch_size: int | None) -> AutoRoute:
    surrogate, dimension = workshop.ledger.surrogate_evaluator, model.space.dimension
    wanted = workshop.method.gradient_steps
    gradients = dimension >= _GRADIENT_DIMENSION if wanted is None else wanted
    gradients = gradients and (surrogate is None or surrogate.differentiable)
    block_size = _block_size(batch_size)
    threads = _prior_width(model) >= block_size
    runner = ChainRunner(workshop, model.space, block_size, gradients, threads)
    # A mixture component has about half the dimension squared in parameters.
    explorers = max(
        _EXPLORERS // 2 if runner.on_host else _EXPLORERS, min(dimension**2, 40 * dimension)
    )
    return AutoRoute(runner, explorers + -explorers % _CPU_BLOCK)


def _prior_width(model: Model) -> float:
    """The most points at which the prior's linear algebra can run beside other threads."""
    if "prior_width" not in model.compiled:
        staged = stage(lambda at: [model.space.log_density(at)], vector(model.space.dimension))
        width = measure(staged.jaxpr).lapack_width
        model.compiled["prior_width"] = np.inf if width is None else width
    return model.compiled["prior_width"]


def _block_size(batch_size: int | None) -> int:
    """Points at which the surrogate runs at once."""
    block = _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    return min(block, batch_size or block)
