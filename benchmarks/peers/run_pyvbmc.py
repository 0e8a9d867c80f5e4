"""PyVBMC: a variational fit to a Gaussian process of the log posterior, with active sampling."""

import numpy as np
from pyvbmc import VBMC

from benchmarks.peers.target import Outcome, Run, Target

_DRAWS = 20_000


def prepare(target: Target, most: int) -> Run:
    log_posterior = target.host_log_posterior()
    # Its documentation advises the prior's central 68% as the plausible box, and a start in it.
    low, high = target.prior_box(0.68)
    unbounded = np.full((1, len(low)), np.inf)

    def run(seed: int) -> Outcome:
        start = np.random.default_rng(seed).uniform(low, high)[None]
        options = {"max_fun_evals": most, "display": "off"}
        sampler = VBMC(
            log_posterior,
            start,
            -unbounded,
            unbounded,
            low[None],
            high[None],
            options=options,
            seed=seed,
        )
        posterior, results = sampler.optimize()
        return Outcome(
            target.samples_of_positions(posterior.sample(_DRAWS)[0]),
            results["func_count"],
            log_evidence=results["elbo"],
            extras={"warned": not results["success_flag"]},
        )

    return run
