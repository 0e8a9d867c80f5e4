"""Reasons not to trust a run, in plain words, each with what to change."""

from collections.abc import Iterator

from smcdar_jax.core.evidence import Estimate
from smcdar_jax.run.stage_loop import Run

_LEAST_MOVED = 0.25
_LEAST_TRAVEL = 0.6
_LEAST_DISTINCT = 0.4
_LEAST_IMPORTANCE_ESS = 0.02
_LARGEST_EVIDENCE_ERROR = 0.7
_LEAST_SECOND_ACCEPTANCE = 0.15


def diagnose_evaluations(run: Run) -> Iterator[str]:
    counts = run.workshop.ledger.memory
    if counts["num_nan"]:
        yield (
            f"The log-likelihood was NaN at {counts['num_nan']:,} points, such as "
            f"{counts['nan_example']}. They were rejected, as if impossible. If they are, return "
            '-inf there; to stop at the first one, pass on_nan="raise".'
        )
    if counts["num_failed"]:
        yield (
            f"The log-likelihood failed at {counts['num_failed']:,} points, which were rejected "
            "as if impossible. If they are not, the posterior lacks them: mend the function. "
            f"The first: {counts['failure_example']}"
        )


def diagnose_particles(run: Run) -> Iterator[str]:
    guided = run.method.kernel == "subchain"
    remedy = (
        "Use more particles, raise max_cycles, or reparameterise the model."
        if guided
        else 'Use method="auto", which stops on real movement, or raise jump_threshold.'
    )
    stiffest = min(run.stages, key=lambda stage: stage.moved)
    asked = run.method.moved_share if guided else run.method.min_probability
    if stiffest.moved < (0.75 * asked if guided else min(_LEAST_MOVED, 0.6 * asked)):
        yield (
            f"Particles did not move: only {stiffest.moved:.0%} did at temperature "
            f"{stiffest.temperature:.3g}, so the samples may be far from the posterior. {remedy}"
        )
    elif (travel := run.mutator.findings.least_travel) < _LEAST_TRAVEL:
        yield (
            f"Particles did not move far: in one stage their real jumps came to {travel:.0%} of "
            f"the usual threshold, so the samples may be far from the posterior. {remedy}"
        )
    if not run.mutator.findings.settled:
        yield (
            "The particles had not settled when the run ended, so the samples may be biased. A "
            "funnel does this: reparameterise it (non-centred), or raise max_cycles."
        )
    if (distinct := run.stages[-1].distinct) < _LEAST_DISTINCT:
        yield (
            f"Few distinct particles: {distinct:.0%} of the samples differ from one another, so "
            f"they say less than their number suggests. {remedy}"
        )
    if (ess := min(stage.ess for stage in run.stages)) < min(10, 0.05 * stiffest.num_particles):
        yield (
            f"Few distinct particles: at one stage about {ess:.0f} carried all the weight, so "
            "parts of the posterior may be missing. Use more particles, or narrow the prior to "
            "where the likelihood is finite."
        )


def diagnose_weights(run: Run, evidence: Estimate) -> Iterator[str]:
    findings, path = run.mutator.findings, run.place.evidence.estimate()
    ess = findings.importance_ess
    if ess is not None and ess < _LEAST_IMPORTANCE_ESS:
        yield (
            f"Heavy-tailed weights: the final proposals were worth {ess:.1%} of their number, so "
            "the tails and the evidence are uncertain. Use more particles or reparameterise the "
            "model, and compare several seeds."
        )
    elif evidence.standard_error > _LARGEST_EVIDENCE_ERROR:
        yield (
            "Heavy-tailed weights: the samples descend from very few of the first particles, and "
            f"the log evidence is uncertain by {evidence.standard_error:.1f} or more. Use more "
            "particles, and compare several seeds."
        )
    lost = path.value - evidence.value
    if lost > 1 + 5 * (path.standard_error**2 + evidence.standard_error**2) ** 0.5:
        yield (
            f"The log evidence along the path is {lost:.1f} above that of the final particles, so "
            "a part of the posterior may have been lost on the way. Raise working_particles, and "
            "compare several seeds."
        )


def diagnose_surrogate(run: Run) -> Iterator[str]:
    if run.workshop.ledger.surrogate_evaluator is None or run.method.surrogate_only:
        return
    route, last = run.route.memory, run.stages[-1]
    if route["abandoned"]:
        yield (
            "The surrogate did not help on the way to the posterior: it is NaN, infinite or far "
            "too low somewhere that the likelihood is high, so surrogate-first annealing was "
            "skipped. That cost evaluations, not accuracy. Mend it there."
        )
    elif run.mutator.findings.surrogate_ignored and route["surrogate_refused"]:
        yield (
            "The surrogate did not help: it disagrees with the likelihood, so one learned from the "
            "evaluations took its place. That cost time, not accuracy. Check that it approximates "
            "the log-likelihood (result.plot_surrogate()), or leave it out."
        )
    elif run.method.kernel == "delayed" and last.second_acceptance < _LEAST_SECOND_ACCEPTANCE:
        yield (
            "The surrogate did not help: the likelihood accepted only "
            f'{last.second_acceptance:.0%} of the proposals that it passed. Use method="auto", or '
            "a better surrogate."
        )
