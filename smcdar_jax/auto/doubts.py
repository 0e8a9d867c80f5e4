"""Reasons not to trust a run of "auto", each with advice that fits the model."""

import math
from collections.abc import Iterator

import numpy as np

from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.explore.proposal import Proposal
from smcdar_jax.auto.find.finder import FindState
from smcdar_jax.auto.find.optima import num_as_good
from smcdar_jax.auto.plan import MANY_PARAMETERS
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.core.mixture import group_into_modes
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.noise import JITTER
from smcdar_jax.kernels.stage import Context
from smcdar_jax.results.records import EmulationTest

_DISAGREEMENT = 3.5  # standard errors between two estimates of the evidence
_MUCH_LOST = 0.08  # the share of emulated draws that the last fit must bring in, for a warning
_MAX_MISSED = 0.02  # the share that a surrogate may fail on, or that the path must have counted
NOTABLY_LOST = 0.01  # the share that exact draws may lack, for a warning
_NOTABLE_DOUBT = 0.15  # of a search whose best fit looks sound, and was reached again
MOST_PARETO_K = 0.7  # for weights that can be trusted
_FAR_TOO_LOW = 50.0  # in log-likelihood
_SUSPECTS = (
    "whether its outputs are smooth in the parameters, as they are not with a fixed seed, a loose "
    "tolerance or rounded inputs or outputs; whether each output belongs to its own run, with no "
    "rows out of order and no old files; and whether the misfit has the right units and noise"
)


def advice(context: Context, dimension: int, proposal: Proposal | None) -> str:
    """What would most help particles that cannot move."""
    if dimension > MANY_PARAMETERS and context.ledger.surrogate_evaluator is None:
        return (
            f"With {dimension} parameters, give a gradient, or a surrogate that JAX can "
            "differentiate, or raise max_cycles."
        )
    if (
        proposal is not None
        and len(set(group_into_modes(proposal.mixture)[proposal.mixture.weights > 0])) > 1
    ):
        return (
            "The posterior has separate modes: remove any symmetry, narrow the prior around the "
            "mode that you want, or raise working_particles."
        )
    return "Narrow the prior, or raise max_cycles and working_particles."


def about_search(state: FindState, best_log_likelihood: float) -> Iterator[str]:
    """Nothing, if the posterior does not rest on the climbs, as when tempering went higher."""
    optima = state.optima
    if not state.has_surveyed or state.is_beaten_by(best_log_likelihood):
        return
    hits, total, is_poor = num_as_good(optima), state.num_climbs, optima[0].residuals == "wavy"
    # A basin that one climb in many has hit is as small as others that none has.
    is_lone = hits == 1 and not (state.is_settled and optima[0].residuals == "white")
    if not (is_lone or (not state.is_settled and (is_poor or state.doubt > _NOTABLE_DOUBT))):
        return
    cause = f"its {total} climbs, of which {hits} reached the best, cannot rule out others"
    if hits == 1:
        cause = f"its best optimum was reached only once, in {total} climb" + "s" * (total > 1)
    if is_poor:
        cause += ", and its residuals run in long waves, as those of a poor fit do"
    yield (
        f"The search had not settled: {cause}, so a better one may have been missed. Look at "
        "result.plot_search() and compare seeds. It helps to narrow the prior, to pass good "
        "points as start=, and to raise any budget or the Method's search_draws."
    )


def about_modes(num_kept: int, num_left_out: int) -> str:
    return (
        f"The posterior has many separate parts: the run followed {num_kept} and left out at least "
        f"{num_left_out}, so the samples and the evidence may lack those. They are modes, or the "
        "pieces of a sharp bend. Remove any symmetry, as by ordering parameters that can be "
        "swapped, or narrow the prior."
    )


def about_sample(pareto_k: float, lost: float, is_at_rest: bool) -> Iterator[str]:
    if pareto_k > MOST_PARETO_K:
        yield (
            f"Heavy-tailed weights: their Pareto k is {pareto_k:.2f}, where {MOST_PARETO_K} is the "
            "most that can be trusted, so the samples may lack a tail. Raise the budget, and "
            "compare seeds."
        )
    if lost > NOTABLY_LOST or not is_at_rest:
        yield (
            "The emulator had not settled when the run ended: it was still spreading into a tail, "
            "a thin arm or a mode, so the samples may lack a few percent of the mass there. Raise "
            "any budget, and compare seeds."
        )


def ending_of_particles(
    bridged: Estimate, path: Estimate, path_is_whole: bool, is_settled: bool, lost: float
) -> Ending:
    """The bridge's evidence, whose error bar widens if the estimate along the path disagrees."""
    allowance, found = lost, []
    if not is_settled or lost > _MAX_MISSED:
        found.append(
            "The particles had not settled when the run ended: they were still spreading into a "
            "tail or a mode, so the samples may be biased. Raise max_cycles, and compare seeds."
        )
    gap = path.value - bridged.value
    doubt = _DISAGREEMENT * math.hypot(path.standard_error, bridged.standard_error, lost)
    # A path that never counted a mode is known to be low.
    if (abs(gap) if path_is_whole else gap) > doubt:
        allowance = math.hypot(lost, gap / 2)
        found.append(
            f"The log evidence along the path is {abs(gap):.2g} {'above' if gap > 0 else 'below'} "
            "that of the final particles, so a part of the posterior was lost or found late, and "
            "the error bar was widened. Raise working_particles, and compare seeds."
        )
    elif gap + doubt < np.log(_MAX_MISSED):
        found.append(
            f"Nearly all of the posterior is in a mode that was found late: it raised the log "
            f"evidence by {-gap:.0f}. A heavier one may have been missed too. Compare seeds, and "
            "narrow the prior or raise working_particles."
        )
    return Ending(bridged.times(Estimate(0.0, allowance)), allowance, found)


def about_emulation(
    test: EmulationTest, lost: float, context: Context, remedy: str = ""
) -> Iterator[str]:
    if not test.passed:
        harm = "" if test.is_measured else ", and the evidence is unknown"
        yield (
            f"The emulator failed its test: at {test.size} fresh evaluations its error was "
            f"{test.error:.2g}, where {test.limit} passes, so the samples may be far from the "
            f"posterior{harm}. {remedy or _remedy_for(test, context)}"
        )
    if test.num_impossible:
        yield (
            f"Some emulated draws are impossible: {test.num_impossible} of the {test.size} that "
            "were tested. Those were replaced, but about as large a share of the others will be "
            "too. Rule that region out in the prior or by constraint=, or run with no budget."
        )
    if lost > _MUCH_LOST and test.passed:
        yield (
            f"The emulator may lack a tail or a mode: about {min(lost, 1):.0%} of the mass came "
            "in only with its last fit, or is still missing, and the test cannot see beyond its "
            "draws. Raise the budget."
        )


def _remedy_for(test: EmulationTest, context: Context) -> str:
    ledger, onwards = context.ledger, "a checkpoint, or reuse=, goes on from here."
    noisy = (
        f"The function is random, with an sd of about {ledger.noise:.1g} in log-likelihood, which "
        "counts in that error: an emulator follows its average, and may be too narrow."
    )
    if ledger.noise > test.limit:
        return f"{noisy} Run with no budget, or average more simulations in each call."
    onwards += f" {noisy}" * (ledger.noise > JITTER)
    onwards += "" if isinstance(ledger, ForwardLedger) else " Model.from_forward needs far fewer."
    # Errors have fallen about in proportion to the evaluations, until they are too large to tell.
    growth = max(1.5 * min(test.error, test.reach) / test.limit, 1.5)
    larger = f"a budget of about {float(f'{growth * ledger.num_full:.1e}'):,.0f}"
    if not test.is_measured:
        return (
            "So large an error does not say how many evaluations would do, and more may not help. "
            f"Look first at the model: {_SUSPECTS}. If it is sound, run with no budget, or try "
            f"{larger} and see whether the error falls; {onwards}"
        )
    return (
        f"It probably needs {larger}, and confirming the draws {context.num_particles:,} more; "
        + onwards
    )


def about_surrogate(surrogate: np.ndarray, values: np.ndarray, agrees: bool) -> Iterator[str]:
    """Judge it by the search, and by its values at the final particles."""
    error = values - surrogate
    finite = error[np.isfinite(error)]
    low, middle = np.quantile(finite if len(finite) else [0.0], [0.1, 0.5])
    if np.mean(~(error < middle + 10 * (middle - low) + _FAR_TOO_LOW)) > _MAX_MISSED:
        yield (
            "The surrogate did not help in part of the posterior: it is NaN, infinite or far too "
            "low there, so one learned from the evaluations took its place. That cost "
            "evaluations, and a mode may hide where it fails. Mend it there."
        )
    elif not agrees and not np.std(finite) < np.std(values) / 2 + 1e-9:
        yield (
            "The surrogate did not help: it disagrees with the likelihood, so one learned from the "
            "evaluations took its place. That cost time. Check that it approximates "
            "the log-likelihood (result.plot_surrogate()), or leave it out."
        )
