"""Making up for PyMC's LKJ priors. Draws would measure their constant poorly for a large n."""

import math
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import betaln

from smcdar_jax.integrations.pymc.graphs import PLAIN, compiled


def lkj_log_mass(rv: Any) -> float:
    """The log of the integral of PyMC's density, if the variable has an LKJ prior. Otherwise 0."""
    kind, inputs = type(rv.owner.op).__name__, rv.owner.inputs
    if kind == "LKJCorrRV":
        n, eta = _numbers(inputs[-2:])
        # PyMC 6 has the Cholesky factor, where PyMC 5 had the correlations in a row.
        identity = np.eye(n) if rv.owner.op.ndim_supp == 2 else np.zeros(n * (n - 1) // 2)
        height = pm.logp(pm.LKJCorr.dist(n=n, eta=eta), identity)
    elif kind == "_LKJCholeskyCovRV":
        n, eta = _numbers(inputs[-3:-1])
        sds = pm.Exponential.dist(1.0, shape=n)  # whose log density at ones is -n
        packed = pm.LKJCholeskyCov.dist(n=n, eta=eta, sd_dist=sds, compute_corr=False)
        height = pm.logp(packed, np.eye(n)[np.tril_indices(n)]) + n
    else:
        return 0.0
    # At the identity, the true density is one over this (Lewandowski, Kurowicka and Joe 2009).
    sizes = np.arange(1, n)
    shapes = eta + (sizes - 1) / 2
    log_volume = sizes @ ((2 * shapes - 1) * np.log(2) + betaln(shapes, shapes))
    return float(compiled([], [height], PLAIN)()[0] + log_volume)


def as_cholesky_factors(rv: Any, draws: np.ndarray) -> np.ndarray:
    """PyMC 6 draws a factor whose diagonal is negative where an sd is, and which it cannot use.

    Changing the sign of that column keeps the covariance.
    """
    if type(rv.owner.op).__name__ != "_LKJCholeskyCovRV":
        return draws
    rows, columns = np.tril_indices(math.isqrt(2 * draws.shape[-1]))
    return draws * np.sign(draws[..., rows == columns])[..., columns]


def _numbers(inputs: list[Any]) -> tuple[int, float]:
    n, eta = compiled([], inputs, PLAIN)()
    return int(n.item()), float(eta.item())
