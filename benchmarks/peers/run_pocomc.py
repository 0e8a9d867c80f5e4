"""pocoMC: persistent SMC, preconditioned by a normalising flow."""

from typing import Any

import numpy as np
import pocomc

from benchmarks.peers.target import BatchedLikelihood, Outcome, Run, Target


def prepare(target: Target, ess: int, active: int = 256, **options: Any) -> Run:
    likelihood, prior = BatchedLikelihood(target, active), pocomc.Prior(target.marginals())

    def run(seed: int) -> Outcome:
        likelihood.count = 0
        sampler = pocomc.Sampler(
            prior,
            likelihood,
            n_effective=2 * active,
            n_active=active,
            vectorize=True,
            random_state=seed,
            **options,
        )
        # The second call carries on from the first. The count between them has no evidence draws.
        sampler.run(n_total=min(ess, 1000), n_evidence=0, progress=False)
        extras = {"evaluations_to_1000": likelihood.count} if ess >= 1000 else {}
        sampler.run(n_total=ess, n_evidence=ess, progress=False)
        points, weights, _, _ = sampler.posterior()
        extras["reported_ess"] = np.sum(weights) ** 2 / np.sum(weights**2)
        return Outcome(
            target.named(points), likelihood.count, weights, sampler.evidence()[0], extras
        )

    return run
