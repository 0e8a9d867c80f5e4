"""The envelope is a proposal's trust region. A floor keeps the weights bounded.

A log-likelihood's emulator needs a ceiling too, since no misfit holds it down far from its data.
"""

import numpy as np

from smcdar_jax.auto.explore.proposal import UNBOUNDED, Envelope, Proposal
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.core.mixture import draw_from_mixture
from smcdar_jax.core.weights import log_mean

REFERENCE_POINTS = 512


def enveloped(runner: Runner, proposal: Proposal, reference: np.ndarray, reach: float) -> Proposal:
    """An upper bound well above most reference points, and a floor that holds little mass.

    `reach` is the share of the method's bound that the emulator has earned.
    """
    draws = draw_from_mixture(proposal.mixture, runner.context.generator, len(reference))
    scored = runner.score(proposal._replace(envelope=UNBOUNDED), np.vstack([reference, draws]))
    at_reference, at_draws = np.split(np.maximum(scored.excess, -1e100), 2)
    middle, upper = np.quantile(np.maximum(at_reference, np.median(at_draws)), [0.6, 0.9])
    log_bound = np.log(runner.context.method.screen_bound)
    high = upper + min(upper - middle, -log_bound) - reach * log_bound
    log_mass = min(log_mean(np.minimum(at_draws, high)), upper)
    ceiling = high if proposal.lift is None else np.inf
    return proposal._replace(envelope=Envelope(log_mass + log_bound, log_mass, ceiling))
