"""Reasons not to trust a run, in plain words, each with what to change."""

from collections.abc import Iterator

from smcdar_jax.core.evidence import Estimate
from smcdar_jax.run.stage_loop import Run

_LEAST_DISTINCT = 0.4
_LARGEST_EVIDENCE_ERROR = 0.7


def diagnose_evaluations(run: Run) -> Iterator[str]:
    account = run.workshop.ledger.account
    if account.num_nan:
        yield (
            f"The log-likelihood was NaN at {account.num_nan:,} points, such as "
            f"{account.nan_example}. They were rejected, as if impossible. If they are, return "
            '-inf there; to stop at the first one, pass on_nan="raise".'
        )
    if account.num_failed:
        yield (
            f"The log-likelihood failed at {account.num_failed:,} points, which were rejected "
            "as if impossible. If they are not, the posterior lacks them: mend the function. "
            f"The first: {account.failure_example}"
        )


def diagnose_particles(run: Run, evidence: Estimate) -> Iterator[str]:
    """What can go wrong with any method. Each route adds doubts of its own."""
    is_auto = run.workshop.method.kernel == "subchain"
    if (distinct := run.stages[-1].distinct) < _LEAST_DISTINCT:
        remedy = (
            "Raise moved_share and max_cycles."
            if is_auto
            else 'Use method="auto", or raise jump_threshold.'
        )
        yield (
            f"Few distinct particles: {distinct:.0%} of the samples differ from one another, so "
            f"they say less than their number suggests. {remedy}"
        )
    thinnest = min(run.stages, key=lambda stage: stage.ess)
    if thinnest.ess < min(10, 0.05 * thinnest.num_particles):
        yield (
            f"Few distinct particles: at one stage about {thinnest.ess:.0f} carried all the "
            "weight, so parts of the posterior may be missing. Use more particles, or narrow the "
            "prior to where the likelihood is finite."
        )
    if evidence.standard_error > _LARGEST_EVIDENCE_ERROR:
        yield (
            "Heavy-tailed weights: very few particles carry the log evidence, which is uncertain "
            f"by {evidence.standard_error:.1f} or more. Use more particles, and compare seeds."
        )
