"""tinyDA: delayed-acceptance MCMC with our surrogate and its state-independent error model.

It runs one adaptive Metropolis chain in this process, from the surrogate posterior's highest mode.
Its error model wants a fixed noise covariance, so residuals are standardised, and the terms in the
noise scales are added to the prior.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import tinyDA

from benchmarks.peers.forward_models import forward_models
from benchmarks.peers.target import Outcome, Run, Target

_SUBCHAIN_LENGTH = 10
_BURN_IN = 0.2
_OVERFLOW = 1e100  # a residual that is always rejected, and keeps tinyDA's arithmetic free of NaN


class _Counted:
    def __init__(self, target: Target, residuals: Callable[..., jax.Array]) -> None:
        self.count = 0
        self._compiled = jax.jit(lambda position: residuals(target.space.constrain(position)))

    def __call__(self, position: np.ndarray) -> np.ndarray:
        self.count += 1
        values = np.asarray(self._compiled(position))
        return np.where(np.abs(values) < _OVERFLOW, values, _OVERFLOW)


def prepare(target: Target, iterations: int, starts: int) -> Run:
    space, forms = target.space, forward_models(target)
    coarse_model, fine_model = _Counted(target, forms.coarse), _Counted(target, forms.fine)
    log_prior = jax.jit(lambda x: space.log_density(x) + forms.log_scale(space.constrain(x)))
    # tinyDA asks for a draw that it throws away, because each search is given its start.
    prior = SimpleNamespace(logpdf=lambda position: float(log_prior(position)), rvs=lambda: None)
    draw = jax.jit(lambda key: space.sample(key, starts))

    def highest_mode(posterior: Any, guesses: np.ndarray) -> np.ndarray:
        modes = [tinyDA.get_MAP(posterior, initial_parameters=guess) for guess in guesses]
        return modes[np.nanargmax([posterior.logpdf(mode) for mode in modes])]

    @np.errstate(over="ignore", invalid="ignore")
    def run(seed: int) -> Outcome:
        np.random.seed(seed)
        fine_model.count = 0
        guesses = np.asarray(draw(jax.random.key(seed)))
        size = len(coarse_model(guesses[0]))
        adaptive = tinyDA.AdaptiveGaussianLogLike(np.zeros(size), np.eye(size))
        coarse = tinyDA.Posterior(prior, adaptive, coarse_model)
        chain = tinyDA.DAChain(
            coarse,
            tinyDA.Posterior(prior, SimpleNamespace(loglike=forms.misfit), fine_model),
            tinyDA.AdaptiveMetropolis(1e-3 * np.eye(space.dimension), t0=100, adaptive=True),
            _SUBCHAIN_LENGTH,
            initial_parameters=highest_mode(coarse, guesses),
            adaptive_error_model="state-independent",
            store_coarse_chain=False,
        )
        chain.sample(iterations, progressbar=False)
        kept = chain.chain_fine[int(_BURN_IN * iterations) :]
        positions = np.array([link.parameters for link in kept])
        return Outcome(target.samples_of_positions(positions), fine_model.count)

    return run
