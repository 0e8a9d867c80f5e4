"""Reasons not to trust a run, in plain words, each with what to change."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from smcdar_jax.core.circle import TURN
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.layout import describe_outputs
from smcdar_jax.evaluation.noise import MAX_NOISE
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.records import FAR_COST_RATIO
from smcdar_jax.results.reporting.text import count
from smcdar_jax.run.stage_loop import Run
from smcdar_jax.run.start import prior_start

_LEAST_DISTINCT = 0.4
_LARGEST_EVIDENCE_ERROR = 0.7
_LARGEST_COMPRESSION_ERROR = 1e-3
_FEW_RUNS, _MOSTLY = 65, 2 / 3
_PRIOR_DRAWS = 2048
_WASTED_SECONDS = 10.0
_END, _MIDDLE, _PILE = 0.1, 0.6, 0.05  # shares of a range, and the share of samples that is a pile
_TOLD_WRONGLY = (
    " If the model is not random, a run was told wrongly: compare runs whose parameters are nearly "
    "the same, and correct it with replace=True."
)


def diagnose_evaluations(run: Run) -> Iterator[str]:
    account = run.context.ledger.account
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
    if account.noise > MAX_NOISE:
        yield (
            f"The log-likelihood is too noisy: repeated calls differ with an sd of "
            f"{account.noise:.2g}, so a few lucky values may carry the samples, and the evidence "
            f"may be further off than its error bar says. Bring that to 1 or less, with about "
            f"{np.ceil(account.noise**2):.0f} times as many simulations in a call. A fixed "
            "seed only hides the noise, and gives a wrong posterior."
            + _TOLD_WRONGLY
            * (run.context.ledger.absences is not None)
        )
    if account.codec is not None and account.codec.error > _LARGEST_COMPRESSION_ERROR:
        yield (
            f"The outputs did not compress well, so result.outputs may be off by "
            f"{account.codec.error:.0e} of their size. The likelihood saw them whole. Return fewer."
        )
    if isinstance(run.context.ledger, ForwardLedger):
        yield from _diagnose_sameness(run.context.ledger)
        yield from _diagnose_missing(run.context.ledger)
    yield from _diagnose_cost_ratio(run)


def _diagnose_sameness(ledger: ForwardLedger) -> Iterator[str]:
    if ledger.account.runs is None:
        return
    runs = ledger.runs_of(0)
    codes = np.nan_to_num(runs.codes[np.isfinite(runs.values)])
    if len(codes) < 2:
        return
    # The first runs show the prior, and the last the posterior.
    is_same = (codes == np.median(codes[-_FEW_RUNS:], axis=0)).all(axis=1)
    if min(is_same[:_FEW_RUNS].mean(), is_same[-_FEW_RUNS:].mean()) > _MOSTLY:
        share = "all" if is_same.all() else f"{is_same.sum():,} of"
        yield (
            f"The model gave the same outputs in {share} {len(codes):,} runs, so the data said "
            "little or nothing about its inputs. Check that it reads them, and that it is not a "
            "random simulator with a fixed seed."
        )


def _diagnose_missing(ledger: ForwardLedger) -> Iterator[str]:
    missing, codec = ledger.account.missing, ledger.account.codec
    if codec is None or ledger.misfit.ignores_unread:
        return
    if missing.unread is not None:
        yield (
            "A NaN that the misfit does not need ruled out "
            f"{count(missing.num_unread, 'run')} of the model, so the posterior may lack a part. "
            f"It was in {describe_outputs(missing.unread, codec.layout)}, first at "
            f'{missing.example}. If such points are possible, pass unread_nan="ignore" to '
            "Model.from_forward. If they are not, return a bare NaN for them."
        )
    if missing.returned is not None:
        yield (
            "An output that was taken for absent has since had a value: "
            f"{describe_outputs(missing.returned, codec.layout)}. It was NaN in all the first "
            "runs, so a NaN there ruled nothing out unless the misfit needed it. If that is right, "
            'pass unread_nan="ignore" to Model.from_forward. If not, return a bare NaN there.'
        )


def _diagnose_cost_ratio(run: Run) -> Iterator[str]:
    """The summary notes any large gap. It is a warning once it has cost real time."""
    ledger, assumed = run.context.ledger, run.context.cost_ratio
    observed, cheap = ledger.observed_cost_ratio, ledger.account.surrogate
    if not observed < assumed / FAR_COST_RATIO:
        return
    seconds = ledger.num_surrogate * cheap.seconds / cheap.num_timed
    if seconds > max(_WASTED_SECONDS, seconds * observed * ledger.num_full / ledger.num_surrogate):
        yield (
            f"The cheap model took longer than the full one, {seconds:,.0f} s: the run took it to "
            f"be {assumed:,.0f} times as cheap, and it was {observed:.2g}. That cost time, not "
            f"accuracy. Pass cost_ratio={observed:.2g}."
        )


def diagnose_ends(model: Model, position: np.ndarray) -> Iterator[str]:
    """Bounded parameters that lie at both ends of their range, and not where their prior does."""
    space = model.space
    if not (len(space.bounded) or len(space.angles)):
        return
    axes = np.setdiff1d(np.union1d(space.bounded, space.angles), space.periodic).astype(int)

    def shares(points: np.ndarray) -> np.ndarray:
        along = np.where(
            np.isin(axes, space.angles), points[:, axes] / TURN % 1, expit(points[:, axes])
        )
        return np.array([along < _END, abs(along - 0.5) < _MIDDLE / 2, along > 1 - _END]).mean(
            axis=1
        )

    low, middle, high = shares(position)
    is_split = (np.minimum(low, high) > _PILE) & (middle < _PILE)
    if is_split.any():
        of_prior = prior_start(model).sample(np.random.default_rng(0), _PRIOR_DRAWS)
        is_split &= shares(of_prior)[1] > _MIDDLE / 2
    names = [space.labels[axis] for axis in axes[is_split]]
    if names:
        yield (
            f"The samples of {', '.join(names)} lie at both ends of the range, so a mean misleads. "
            f"If the ends are the same point, as for an angle, pass periodic={names} to the model."
        )


def diagnose_particles(run: Run, evidence: Estimate) -> Iterator[str]:
    """What can go wrong with any method. Each route adds doubts of its own."""
    is_auto = run.context.method.is_auto
    distinct = run.stages[-1].distinct
    if distinct < _LEAST_DISTINCT:
        remedy = (
            "Raise moved_share and max_cycles."
            if is_auto
            else 'Use method="auto", or raise jump_threshold.'
        )
        yield (
            f"Few distinct particles: {distinct:.0%} of the samples differ from one another, so "
            f"they say less than their number suggests. {remedy}"
        )
    elif not is_auto and (fewest := min(s.distinct for s in run.stages)) < _LEAST_DISTINCT / 2:
        # Copies make a tiny covariance, whose steps then part them without taking them anywhere.
        yield (
            f"Few distinct particles: at one stage only {fewest:.0%} differed from one another, so "
            'the samples may be too close together. Use method="auto", or raise jump_threshold.'
        )
    # A stage that only taught an emulator hands on no weights.
    weighed = [stage for stage in run.stages[:-1] if stage.temperature or not is_auto]
    thinnest = min([*weighed, run.stages[-1]], key=lambda stage: stage.ess)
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
