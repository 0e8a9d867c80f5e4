"""Reasons not to trust a run of one of the paper's methods."""

from collections.abc import Iterator, Sequence

from smcdar_jax.methods import Method
from smcdar_jax.results.records import Stage

_LEAST_MOVED = 0.25
_LEAST_TRAVEL = 0.6
_LEAST_SECOND_ACCEPTANCE = 0.15
# Of the particles, where the median rule leaves 30% to 50%. The estimate is rough. Only a screen
# lets jumps that were never made count, so plain MH has the benefit of the doubt.
_LEAST_ESS = {"delayed": 0.2, "mh": 0.1}
_REMEDY = 'Use method="auto", which stops on real movement, or raise jump_threshold.'


def doubts(
    method: Method, stages: Sequence[Stage], least_travel: float, abandoned: bool, ess: float
) -> Iterator[str]:
    remedy = "Use more particles." if method.is_auto else _REMEDY
    stiffest = min(stages, key=lambda stage: stage.moved)
    if stiffest.moved < min(_LEAST_MOVED, 0.6 * method.min_probability):
        yield (
            f"Particles did not move: only {stiffest.moved:.0%} did at temperature "
            f"{stiffest.temperature:.3g}, so the samples may be far from the posterior. {remedy}"
        )
    elif least_travel < _LEAST_TRAVEL:
        yield (
            f"Particles did not move far: in one stage their real jumps came to {least_travel:.0%} "
            f"of the usual threshold, so the samples may be far from the posterior. {remedy}"
        )
    elif (
        method.tuning_rule != "median" and ess < _LEAST_ESS[method.kernel] * stiffest.num_particles
    ):
        yield (
            f"Few effective samples: the {stiffest.num_particles:,} particles are worth about "
            f"{ess:,.0f}, because the {method.tuning_rule} rule chose long steps that few of them "
            'took. Use tuning_rule="median", or raise jump_threshold.'
        )
    if abandoned:
        yield (
            "The surrogate did not help on the way to the posterior: it is NaN or infinite "
            "somewhere that the likelihood is high, so surrogate-first annealing was skipped. "
            "That cost evaluations, and a mode may hide where it fails. Mend it there."
        )
    elif (
        method.kernel == "delayed"
        and stages[-1].second_acceptance < _LEAST_SECOND_ACCEPTANCE
        and not method.surrogate_only
    ):
        yield (
            "The surrogate did not help: the likelihood accepted only "
            f"{stages[-1].second_acceptance:.0%} of the proposals that it passed. Use "
            'method="auto", or '
            "a better surrogate."
        )
