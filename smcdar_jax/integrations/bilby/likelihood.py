"""A bilby likelihood as a function of a vector, which can travel to workers."""

import copy
from typing import Any

import numpy as np
from bilby.core.sampler.base_sampler import Sampler

POINT = "bilby parameters"  # the derived value that says where the likelihood was called


class LogLikelihood:
    """bilby's own call of a likelihood, without the parts of a sampler that cannot travel."""

    def __init__(self, sampler: Sampler, likelihood: Any) -> None:
        self.sampler = copy.copy(sampler)
        vars(self.sampler).update(
            likelihood=likelihood,
            likelihood_benchmark=False,
            _kwargs={},
            result=None,
            cached_result=None,
            meta_data=None,
            priors=None,
            likelihood_count=None,
        )

    def __call__(self, theta: np.ndarray) -> float:
        return with_infinity(self.sampler.log_likelihood(theta))

    def with_point(self, theta: np.ndarray) -> tuple[float, dict[str, np.ndarray]]:
        """For a random transform, which may not give this point again."""
        return self(theta), {POINT: theta}


def with_infinity(value: float) -> float:
    """bilby's word for impossible is the lowest float."""
    return -np.inf if value == np.nan_to_num(-np.inf) else value
