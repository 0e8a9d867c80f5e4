"""nautilus: importance nested sampling, with bounds learned by neural networks."""

import nautilus
import numpy as np

from benchmarks.peers.target import BatchedLikelihood, Outcome, Run, Target

_BATCH = 100  # its default


def prepare(target: Target, live: int, ess: int, networks: int = 4) -> Run:
    likelihood, marginals = BatchedLikelihood(target, _BATCH), target.marginals()

    def from_unit_cube(units: np.ndarray) -> np.ndarray:
        return np.stack([prior.ppf(units[..., k]) for k, prior in enumerate(marginals)], axis=-1)

    def run(seed: int) -> Outcome:
        likelihood.count = 0
        sampler = nautilus.Sampler(
            from_unit_cube,
            likelihood,
            n_dim=len(marginals),
            n_live=live,
            n_networks=networks,
            n_batch=_BATCH,
            vectorized=True,
            seed=seed,
        )
        # It cannot stop before its exploration ends, which may give more than this ESS.
        sampler.run(n_eff=min(ess, 1000))
        extras = {"evaluations_to_1000": likelihood.count} if ess >= 1000 else {}
        sampler.run(n_eff=ess)
        points, log_weights, _ = sampler.posterior()
        extras["reported_ess"] = sampler.n_eff
        return Outcome(
            target.named(points), likelihood.count, np.exp(log_weights), sampler.log_z, extras
        )

    return run
