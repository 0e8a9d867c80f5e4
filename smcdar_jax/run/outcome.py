"""Turning a run, finished or not, into a Result."""

from typing import Any

import numpy as np

from smcdar_jax.auto.find.optima import num_as_good
from smcdar_jax.auto.route import AutoRoute
from smcdar_jax.core.circle import TURN
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.core.lineage import places
from smcdar_jax.core.particles import distinct_rows
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.layout import unpack
from smcdar_jax.kernels.stage import Conclusion
from smcdar_jax.modelling.commands import diagnose_formats
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.parameters import Parameters
from smcdar_jax.results.records import Climbs, Status, SurrogateFit
from smcdar_jax.results.reporting.columns import flatten
from smcdar_jax.results.result import Result
from smcdar_jax.run import diagnostics, resolution
from smcdar_jax.run.given_up import reliance
from smcdar_jax.run.request import Request
from smcdar_jax.run.reuse import kept_evaluations
from smcdar_jax.run.stage_loop import Run


def build_result(run: Run, request: Request, seconds: float) -> Result:
    parameters, batch_size = run.parameters, request.batch_size
    run.place = run.place.on_host()
    ledger, population, model = run.context.ledger, run.place.population, parameters.model
    status, conclusion, messages = _verdict(run)
    is_exact, is_posterior = status == "complete", status in ("complete", "emulated")
    # An unfinished run may hold fewer particles than were asked for, or more.
    shape = run.context.num_particles, population.position.shape[1]
    position = np.resize(population.position, shape)
    particles = parameters.at(position, deterministic=True, batch_size=batch_size)
    codes = conclusion.output_codes
    if is_exact and isinstance(ledger, ForwardLedger):
        codes = ledger.codes_at(position)
    for name, values in _derived(run, position, is_exact, codes).items():
        particles[f"{name} (derived)" if name in particles else name] = values
    distinct = distinct_rows(position)
    if is_posterior:
        messages += diagnostics.diagnose_ends(model, position)
        messages += resolution.diagnose_parameters(model, position, particles, distinct)
        messages += diagnose_formats(model.definition.expensive, model.space, particles)
    resting = reliance(ledger, position)
    messages += resting.doubts * is_posterior
    if is_exact:
        messages += resolution.diagnose_values(np.asarray(population.log_likelihood)[distinct])
    fit = _surrogate_fit(run, conclusion.calibrated) if is_exact else None
    return Result(
        particles=particles,
        status=status,
        log_evidence=conclusion.evidence.value,
        log_evidence_se=float(np.hypot(conclusion.evidence.standard_error, run.prior_error)),
        log_evidence_allowance=conclusion.allowance,
        num_full_evaluations=ledger.num_full,
        num_surrogate_evaluations=ledger.num_surrogate,
        stages=tuple(run.stages),
        method=run.context.method.name,
        seed=request.seed,
        settings=request.settings,
        log_likelihood=np.array(population.log_likelihood) if is_exact else None,
        families=np.resize(places(run.place.evidence.ancestors), len(position)),
        surrogate_fit=fit,
        diagnostics=(*diagnostics.diagnose_evaluations(run), *run.alerts, *messages),
        notes=model.definition.notes,
        num_gradient_evaluations=ledger.account.num_gradient,
        gradient_fault=ledger.account.gradient_fault or "",
        num_nan_evaluations=ledger.account.num_nan_in_all,
        num_failed_evaluations=ledger.account.num_failed,
        num_reused_evaluations=ledger.account.num_reused,
        num_given_up=resting.num_given_up,
        given_up_share=resting.share,
        num_rounds=ledger.account.num_rounds,
        likelihood_noise=ledger.noise,
        ancestral_ess=conclusion.ancestral_ess,
        pareto_k=conclusion.pareto_k,
        search_draws=conclusion.search_draws,
        assumed_cost_ratio=run.context.cost_ratio if ledger.surrogate_evaluator else np.nan,
        observed_cost_ratio=ledger.observed_cost_ratio,
        seconds=seconds,
        function_seconds=ledger.account.seconds,
        emulation_test=conclusion.emulation_test,
        dims={name: dims for name, dims in model.space.dims.items() if name in particles},
        coords={dim: list(map(_plain, labels)) for dim, labels in model.space.coords.items()},
        periods=_periods(parameters, position[0]),
        evaluations=kept_evaluations(model, ledger, population if is_exact else None),
        output_codes=codes,
        climbs=_climbs(run),
        observations=model.definition.observations,
    )


def failed_result(
    model: Model, request: Request, error: Exception, num_full: int, num_surrogate: int
) -> Result:
    """What stands in a list of results for a run that raised."""
    shapes = model.space.shapes
    return Result(
        particles={
            name: np.full((request.num_particles, *s), np.nan) for name, s in shapes.items()
        },
        status="failed",
        log_evidence=np.nan,
        log_evidence_se=np.nan,
        num_full_evaluations=num_full,
        num_surrogate_evaluations=num_surrogate,
        stages=(),
        method=request.method.name,
        seed=request.seed,
        settings=request.settings,
        diagnostics=(f"The run failed with {type(error).__name__}: {error}",),
    )


def _climbs(run: Run) -> Climbs | None:
    if not isinstance(run.route, AutoRoute) or not (optima := run.route.state.find.optima):
        return None
    ranked = sorted(optima, key=lambda optimum: -optimum.log_likelihood)
    return Climbs(
        run.parameters.at(np.array([optimum.position for optimum in ranked])),
        np.array([optimum.log_likelihood for optimum in ranked]),
        np.array([optimum.num_climbs for optimum in ranked]),
        num_as_good(optima),
    )


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    is_number = isinstance(label, int | float) and np.isfinite(label)
    return label if is_number else str(label)


def _verdict(run: Run) -> tuple[Status, Conclusion, list[str]]:
    ledger, powers = run.context.ledger, run.place.target.powers
    if not run.is_finished:
        message = (
            f"The run stopped at temperature {powers.likelihood:.3g} of 1 (the surrogate's is "
            f"{powers.surrogate:.3g}), after "
            f"{ledger.num_full:,} full evaluations, because its next batch would pass "
            f"max_evaluations={ledger.max_evaluations:,}. Its particles are not the posterior. "
            "Raise max_evaluations; with a checkpoint, the run continues where it stopped."
        )
        if run.context.method.is_auto:
            message += " To have the best posterior that so many buy, pass budget instead."
        doubts = run.route.doubts_of_search() if isinstance(run.route, AutoRoute) else []
        nothing = Conclusion(Estimate(np.nan, np.nan), None, 0, [])
        return "budget_exhausted", nothing, [message, *doubts]
    conclusion = run.route.conclude(run.place, run.stages)
    messages = list(conclusion.doubts)
    if conclusion.emulation_test is not None:
        return "emulated", conclusion, messages
    messages += diagnostics.diagnose_particles(run, conclusion.evidence)
    if not run.context.method.surrogate_only:
        return "complete", conclusion, messages
    messages.append(
        "This result is approximate: it used the surrogate alone, at temperature "
        f"{powers.surrogate:.3g}. Pass it as initial= to go on to the exact posterior."
    )
    return "approximate", conclusion, messages


def _derived(
    run: Run, position: np.ndarray, is_exact: bool, codes: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Emulated draws, and runs that were given up, have them only if a misfit makes them."""
    ledger, account, rows = run.context.ledger, run.context.ledger.account, None
    if is_exact and ledger.is_known(position).all():
        rows = ledger.derived_at(position)
    elif account.derived_layout and codes is not None and isinstance(ledger, ForwardLedger):
        assert account.codec is not None
        parts = ledger.slices(len(position))
        rows = np.vstack(
            [ledger.misfit(position[p], account.codec.decode(codes[p]))[:, 1:] for p in parts]
        )
    return {} if rows is None else unpack(rows, account.derived_layout)


def _periods(parameters: Parameters, position: np.ndarray) -> dict[str, tuple[float, float]]:
    """The two ends of each periodic parameter, by its label."""
    space, periods = parameters.model.space, {}
    for axis in space.periodic.tolist():
        ends = np.array([position, position])
        ends[:, axis] = 0.0, np.nextafter(TURN, 0)
        columns = {column.label: column.draws for column in flatten(parameters.at(ends))}
        low, high = np.sort(columns[space.labels[axis]]).tolist()
        periods[space.labels[axis]] = (round(low, 12), round(high, 12))
    return periods


def _surrogate_fit(run: Run, calibrated: np.ndarray | None) -> SurrogateFit | None:
    ledger, population = run.context.ledger, run.place.population
    rows = slice(run.context.num_compared)
    has_surrogate = ledger.surrogate_evaluator is not None
    if calibrated is None and not has_surrogate:
        return None
    return SurrogateFit(
        full=np.array(population.log_likelihood[rows]),
        raw=ledger.surrogate(population.position[rows]) if has_surrogate else None,
        calibrated=None if calibrated is None else np.array(calibrated[rows]),
    )
