"""Noticing a model that is rough at every scale, as a random simulator with a fixed seed is.

Its posterior belongs to one lucky stream of numbers, and no test of the draws can tell. So the
log-likelihood is read along short lines. If it is smooth, its third differences are far smaller
than its first at a fine enough spacing.
"""

import numpy as np

from smcdar_jax.auto.plan import Plan
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.noise import JITTER
from smcdar_jax.kernels.metropolis import place_on_host
from smcdar_jax.kernels.stage import Context, Step

_SPACINGS = np.array([1, 1 / 6, 1 / 200])  # in the posterior's local width
_NUM_LINES, _NUM_POINTS = 2, 8  # at each spacing, and on each line
_WELL_LEARNT = 0.995  # the last stage's acceptance, which harmful roughness would not allow
_CALM = 0.3  # the share of third differences that are small, if there are only a few jumps
_HARMFUL = 0.5  # a third difference of the log-likelihood, at the widest spacing

WARNING = (
    "The model is rough at every scale: near the samples, its log-likelihood jumps about however "
    "close the points are. If it is a random simulator with a fixed seed, this posterior belongs "
    "to that one stream of numbers, and may be far off and far too narrow. Let the seed vary, and "
    "average many simulations in each call. If it is a solver, tighten its tolerance."
)


def is_rough(context: Context, plan: Plan, last: Step) -> bool:
    """For exact draws. It takes one round, unless the model has shown itself to be smooth."""
    ledger, count = context.ledger, len(_SPACINGS) * _NUM_LINES * _NUM_POINTS
    cost = ledger.likelihood_evaluator.cost(plan.in_rounds(count, np.inf))
    room = min(plan.total, ledger.max_evaluations or np.inf) - ledger.num_full
    is_smooth = last.moves.acceptance > _WELL_LEARNT or ledger.account.has_gradient
    if is_smooth or ledger.noise > JITTER or room < cost:
        return False
    position = _lines(context, np.asarray(last.place.population.position))
    values = np.full(len(position), np.nan)
    is_possible = np.isfinite(place_on_host(position, context.base).log_prior)
    values[is_possible] = ledger.log_likelihood_once(position[is_possible])
    lines = np.where(np.isfinite(values), values, np.nan).reshape(len(_SPACINGS), _NUM_LINES, -1)
    first, third, sixth = (_typical(np.diff(lines, order)) for order in (1, 3, 6))
    # One jump spoils three third differences, and a line across a curved ridge is a quartic.
    is_jagged = (_typical(np.diff(lines, 3), _CALM) > first / 2) & (sixth > third)
    # Quick, smooth waves look jagged from afar, but are steep enough from close by to explain that.
    is_wavy = not is_jagged[2] and first[2] * _SPACINGS[1] / _SPACINGS[2] > third[1] / 3
    return bool(third[0] > _HARMFUL and is_jagged[:2].all() and not is_wavy)


def _lines(context: Context, samples: np.ndarray) -> np.ndarray:
    """Each goes through a sample, towards another that is probably in the same mode."""
    ledger, scale = context.ledger, samples.std(axis=0) + 1e-300
    moves = np.ones(len(scale), bool)
    if isinstance(ledger, ForwardLedger):
        moves = np.isin(np.arange(len(scale)), ledger.inputs)
    lines = []
    for spacing in _SPACINGS.repeat(_NUM_LINES):
        centre = context.generator.choice(samples)
        ways = (samples - centre) * moves
        lengths = np.linalg.norm(ways / scale, axis=1)
        row = np.argsort(lengths)[len(lengths) // 4]
        step = spacing * ways[row] / max(lengths[row], 1)
        lines.append(centre + np.outer(np.arange(_NUM_POINTS) - (_NUM_POINTS - 1) / 2, step))
    return context.wrap(np.vstack(lines))


def _typical(differences: np.ndarray, share: float = 0.5) -> np.ndarray:
    """A quantile of their sizes at each spacing; 0 if none is known."""
    sizes = (abs(each[np.isfinite(each)]) for each in differences)
    return np.array([np.quantile(each, share) if len(each) else 0.0 for each in sizes])
