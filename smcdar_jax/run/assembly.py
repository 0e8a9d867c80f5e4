"""Choosing and sizing the parts that a method's settings call for."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.plan import MANY_PARAMETERS, NUM_SCOUTS, Plan
from smcdar_jax.auto.route import AutoRoute
from smcdar_jax.evaluation.compiled.devices import platform
from smcdar_jax.evaluation.compiled.program import is_safe_on_threads
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.kernels.stage import Context, Place, Route
from smcdar_jax.methods import Method
from smcdar_jax.modelling.definition import is_black_box
from smcdar_jax.modelling.evaluators import Evaluators, input_coordinates
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.priors.unit_cube import UnitCube
from smcdar_jax.modelling.translation import Translated
from smcdar_jax.paper.route import PaperRoute
from smcdar_jax.run.hints import read_hints
from smcdar_jax.run.prior_check import check_prior_once
from smcdar_jax.run.request import Request
from smcdar_jax.run.stage_loop import Run
from smcdar_jax.run.start import resolve_start

_GRADIENT_DIMENSION = 20  # from here up, gradient steps repay their cost
_EXPLORERS = 2048  # enough to show a mixture a tail or a mode of 1%
_PROBE_CHUNK = 24  # tests and climbs come a few at a time, however many particles there are
_USUAL_RATIO, _DEAR_RATIO = 1000.0, 100.0  # for a JAX surrogate; for a black box or a coarse model
_DEAR_CHUNK = 4
_CPU_BLOCK = 256


@contextmanager
def open_run(model: Model, request: Request, warn: Callable[[str], None]) -> Iterator[Run]:
    """A run that has yet to begin. Leaving it releases any workers."""
    rejects = request.on_error == "reject"
    with closing(Evaluators(model, batch_size=request.batch_size, reject_errors=rejects)) as opened:
        yield _assemble(opened, request, _open_ledger(opened, request), warn)


def _open_ledger(evaluators: Evaluators, request: Request) -> Ledger:
    method, num_particles = request.method, request.num_particles
    model, forward = evaluators.model, evaluators.model.definition.forward
    # Screened batches have any size, and a chunk is padded: small chunks keep the waste small.
    is_screened = method.kernel != "mh" or model.definition.constraint is not None
    chunk_limit = max(num_particles // 250, 2) if is_screened else num_particles
    if method.is_auto:
        chunk_limit = 1 if forward or request.budget else min(chunk_limit, _PROBE_CHUNK)
    uses_surrogate = model.definition.has_surrogate and (
        method.needs_surrogate or method.is_auto or method.surrogate_temperature == "auto"
    )
    is_large = model.space.dimension > MANY_PARAMETERS and not request.budget
    options: dict[str, Any] = {
        "open_gradient": partial(
            evaluators.gradient, NUM_SCOUTS if is_large else min(chunk_limit, 4)
        ),
        "absences": evaluators.absences(),
        "describe": evaluators.parameters.describe,
        "max_evaluations": request.max_evaluations,
        "raise_on_nan": request.on_nan == "raise",
    }
    constraint = evaluators.constraint()
    if constraint is not None and constraint.traced is None:
        options["is_allowed"] = lambda position: constraint(position)[:, 0] > 0
    if forward is None:
        # The padding of a surrogate that is not so very cheap would count.
        is_dear = (
            method.learns
            and isinstance(method.cost_ratio, Real)
            and method.cost_ratio < _USUAL_RATIO
        )
        cheap_chunk = _DEAR_CHUNK if is_dear else _block_size(request, num_particles)
        surrogate = evaluators.scalar("surrogate", cheap_chunk) if uses_surrogate else None
        return Ledger(evaluators.scalar("likelihood", chunk_limit), surrogate, **options)
    levels = range(1, len(forward.coarse) + 1) if uses_surrogate else ()
    return ForwardLedger(
        evaluators.forward(0, chunk_limit),
        [evaluators.forward(level, min(chunk_limit, _PROBE_CHUNK)) for level in levels],
        evaluators.misfit,
        input_coordinates(model),
        forward.unread_nan == "ignore",
        method.round_size,
        **options,
    )


def _assemble(
    evaluators: Evaluators, request: Request, ledger: Ledger, warn: Callable[[str], None]
) -> Run:
    model, method, generator = evaluators.model, request.method, np.random.default_rng(request.seed)
    start = resolve_start(model, method.initial, evaluators.constraint(), request.seed)

    def alert(message: str) -> None:
        run.alerts.append(message)
        warn(message)

    def draw(count: int) -> Place:
        check_prior_once(model, count)
        return start.draw(generator, count, context.base, ledger.is_allowed)

    size, ratio = request.num_particles, _cost_ratio(method, ledger)
    context = Context(method, size, start.base, draw, ledger, generator, ratio, alert)
    route: Route = (
        _auto_route(evaluators, context, request) if method.learns else PaperRoute(context)
    )
    run = Run(context, route, evaluators.parameters, [], start.prior_error)
    ledger.alert = alert
    if isinstance(route, AutoRoute) and request.start is not None:
        # A generator of its own, so that a checkpoint's journal is followed whatever the hints.
        draws = start.sample(np.random.default_rng(request.seed), route.num_explorers)
        route.hints = read_hints(request.start, evaluators.parameters, draws, alert)
    if isinstance(model.prior, Translated):
        for doubt in model.prior.check_translation():
            alert(doubt)
    return run


def _cost_ratio(method: Method, ledger: Ledger) -> float:
    """The ratio to plan with, until "measure" has something to go on."""
    if method.cost_ratio is not None and method.cost_ratio != "measure":
        return float(method.cost_ratio)
    surrogate = ledger.surrogate_evaluator
    is_dear = surrogate is not None and (
        surrogate.traced is None or isinstance(ledger, ForwardLedger)
    )
    return _DEAR_RATIO if is_dear else _USUAL_RATIO


def _auto_route(evaluators: Evaluators, context: Context, request: Request) -> AutoRoute:
    model = evaluators.model
    dimension, wanted = model.space.dimension, context.method.gradient_steps
    gradients = dimension >= _GRADIENT_DIMENSION if wanted is None else wanted
    cheap = model.log_likelihood if model.definition.forward else model.surrogate
    is_slow = is_black_box(cheap) or (cheap is not None and isinstance(model.prior, UnitCube))
    plan = Plan(context, dimension, request.budget, evaluators.offers_gradient)
    # A misfit in Python is most of a run's own time, and a few hundred runs show no small mode.
    least = _CPU_BLOCK if model.definition.forward and plan.is_tight else _EXPLORERS // 2
    # A mixture component has about half the dimension squared in parameters.
    explorers = max(least if is_slow else _EXPLORERS, min(dimension**2, 40 * dimension))
    if plan.expects_scouts and not model.definition.has_surrogate:  # they may never be needed
        explorers = _EXPLORERS
    explorers += -explorers % _CPU_BLOCK
    block_size = _block_size(request, explorers)
    threads = is_safe_on_threads(context.base, block_size)
    # A tight budget says that full evaluations are all that counts, unless a ratio is given.
    is_free = (
        plan.is_tight and model.definition.forward is None and context.method.cost_ratio is None
    )
    runner = Runner(context, model.space, block_size, gradients, threads, is_free)
    return AutoRoute(runner, plan, explorers)


def _block_size(request: Request, population: int) -> int:
    """Points at which cheap functions run at once. An accelerator takes the population whole."""
    block = _CPU_BLOCK if platform() == "cpu" else population
    return min(block, request.batch_size or block)
