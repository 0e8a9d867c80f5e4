"""`bilby.run_sampler(likelihood, priors, sampler="smcdar")`."""

from smcdar_jax.integrations.bilby.sampler import Smcdar

__all__ = ["Smcdar"]
