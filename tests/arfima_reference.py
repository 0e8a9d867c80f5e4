"""The ARFIMA likelihood by the textbook route, in arithmetic of many digits.

Near a unit root the covariance matrix is too ill conditioned for float64 to be the judge.
"""

import mpmath as mp
import numpy as np
from scipy import linalg

DIGITS = 90


def autocovariances(count, ar, ma, d):
    """At unit noise variance, from hypergeometric sums over the AR roots."""
    with mp.workdps(DIGITS):
        ar = [mp.mpf(float(c)) for c in np.trim_zeros(np.asarray(ar, float), "b")]
        theta, d = [mp.mpf(1), *(mp.mpf(float(c)) for c in ma)], mp.mpf(float(d))
        p, q = len(ar), len(ma)
        last = max(count + q, p + 1)
        noise = [mp.gamma(1 - 2 * d) / mp.gamma(1 - d) ** 2]
        for k in range(1, last + p):
            noise.append(noise[-1] * (k - 1 + d) / (k - d))
        filtered = _through_ar(noise, ar, d, last) if p else noise
        pairs = [(i - j, a * b) for i, a in enumerate(theta) for j, b in enumerate(theta)]
        return [mp.fsum(c * filtered[abs(k + lag)] for lag, c in pairs) for k in range(count)]


def _through_ar(noise, ar, d, last):
    p = len(ar)
    ar[-1] *= 1 + mp.mpf(10) ** -40  # parts repeated roots
    roots = mp.polyroots([*(-c for c in ar[::-1]), 1], maxsteps=2000, extraprec=400, asc=True)
    cross = [mp.mpf(0)] * (last + p)
    for root in roots:
        weight = root ** (p - 1) / mp.fprod(root - other for other in roots if other is not root)
        tail = noise[-1] * mp.hyp2f1(1, last + p - 1 + d, last + p - d, root) if d else 0
        for k in reversed(range(last + p)):
            cross[k] += mp.re(weight * tail)
            tail = noise[k - 1] + root * tail
    system = mp.eye(p + 1)
    for k in range(p + 1):
        for lag, c in enumerate(ar, 1):
            system[k, abs(k - lag)] -= c
    values = list(mp.lu_solve(system, cross[: p + 1]))
    for k in range(p + 1, last):
        values.append(cross[k] + mp.fdot(ar, values[: -p - 1 : -1]))
    return values


def precise_log_likelihood(series, ar, ma, d, sigma2=1.0):
    """The Cholesky factorisation of a Toeplitz matrix, by Durbin and Levinson's recursion."""
    covariances = autocovariances(len(series) + 1, ar, ma, d)
    with mp.workdps(DIGITS):
        values = [mp.mpf(float(value)) for value in series]
        predictor, variance, total = [], covariances[0], mp.mpf(0)
        for t, value in enumerate(values):
            error = value - mp.fdot(predictor, values[:t][::-1])
            total -= (mp.log(2 * mp.pi * sigma2 * variance) + error**2 / (sigma2 * variance)) / 2
            partial = (covariances[t + 1] - mp.fdot(predictor, covariances[t:0:-1])) / variance
            predictor = [a - partial * b for a, b in zip(predictor, predictor[::-1], strict=True)]
            predictor.append(partial)
            variance *= 1 - partial**2
        return float(total)


def dense_log_likelihood(series, ar, ma, d, sigma2=1.0):
    """By a dense float64 Cholesky factorisation, for long series away from unit roots."""
    covariances = np.array(autocovariances(len(series), ar, ma, d), dtype=float)
    root = np.linalg.cholesky(linalg.toeplitz(sigma2 * covariances))
    white = linalg.solve_triangular(root, series, lower=True)
    return -(len(series) * np.log(2 * np.pi) + white @ white) / 2 - np.log(np.diag(root)).sum()
