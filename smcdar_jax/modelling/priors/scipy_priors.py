"""Frozen `scipy.stats` distributions as NumPyro distributions."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from smcdar_jax.errors import ModelError
from smcdar_jax.modelling.translation import require_agreement

_LEVELS = (0.1, 0.5, 0.9)


def _moved(standard: Any, loc: Any, scale: Any = 1.0) -> Any:
    shape = np.broadcast_shapes(standard.batch_shape, np.shape(loc), np.shape(scale))
    standard = standard.expand(shape)
    if np.all(loc == 0) and np.all(scale == 1):
        return standard
    transform = AffineTransform(loc, scale, domain=standard.support)
    return dist.TransformedDistribution(standard, transform)


def _truncated_normal(a: Any, b: Any, loc: Any, scale: Any) -> Any:
    low, high = (None if np.isinf(end).all() else loc + scale * end for end in (a, b))
    return dist.TruncatedNormal(loc, scale, low=low, high=high)


# Each takes SciPy's shape parameters, then loc and scale.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "beta": lambda a, b, loc, scale: _moved(dist.Beta(a, b), loc, scale),
    "cauchy": dist.Cauchy,
    "chi2": lambda df, loc, scale: _moved(dist.Gamma(df / 2, 0.5 / scale), loc),
    "expon": lambda loc, scale: _moved(dist.Exponential(1 / scale), loc),
    "gamma": lambda a, loc, scale: _moved(dist.Gamma(a, 1 / scale), loc),
    "gumbel_r": dist.Gumbel,
    "halfcauchy": lambda loc, scale: _moved(dist.HalfCauchy(scale), loc),
    "halfnorm": lambda loc, scale: _moved(dist.HalfNormal(scale), loc),
    "invgamma": lambda a, loc, scale: _moved(dist.InverseGamma(a, scale), loc),
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "lognorm": lambda s, loc, scale: _moved(dist.LogNormal(np.log(scale), s), loc),
    "loguniform": lambda a, b, loc, scale: _moved(dist.LogUniform(a * scale, b * scale), loc),
    "norm": dist.Normal,
    "pareto": lambda b, loc, scale: _moved(dist.Pareto(scale, b), loc),
    "rayleigh": lambda loc, scale: _moved(dist.Weibull(scale * np.sqrt(2), 2.0), loc),
    "t": dist.StudentT,
    "truncnorm": _truncated_normal,
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "weibull_min": lambda c, loc, scale: _moved(dist.Weibull(scale, c), loc),
}

# By class name: the multivariate families, and the random variables of SciPy 1.15.
_CLASSES: dict[str, Callable[[Any], Any]] = {
    "dirichlet_frozen": lambda given: dist.Dirichlet(np.array(given.alpha, float)),
    "multivariate_normal_frozen": lambda given: dist.MultivariateNormal(
        np.array(given.mean, float), scale_tril=np.linalg.cholesky(given.cov)
    ),
    "multivariate_t_frozen": lambda given: dist.MultivariateStudentT(
        float(given.df), np.array(given.loc, float), np.linalg.cholesky(given.shape)
    ),
    "Normal": lambda given: dist.Normal(given.mu, given.sigma),
    "StandardNormal": lambda given: dist.Normal(0.0, 1.0),
    "Uniform": lambda given: dist.Uniform(given.a, given.b),
}


def from_scipy(name: str, given: Any) -> Any:
    """The NumPyro distribution with the same density, or an error that says what to use."""
    from scipy import stats

    subject, kind = f"The prior of {name!r}", type(given).__name__
    is_scipy = type(given).__module__.startswith("scipy.stats")
    family = getattr(given, "dist", None)
    if isinstance(given, stats.rv_discrete) or isinstance(family, stats.rv_discrete):
        raise ModelError(
            f"{subject} is discrete, and only continuous parameters can be sampled. Sum it out in "
            "the likelihood, or fit one model for each value and compare their evidence."
        )
    if isinstance(given, type) or (is_scipy and kind.endswith("_gen")):
        raise ModelError(
            f"{subject} is a family of distributions. Call it with its parameters, as in "
            "dist.Normal(0, 1) or scipy.stats.norm(0, 1)."
        )
    if not is_scipy:
        raise ModelError(
            f"{subject} is a {kind}, but it must be a distribution from numpyro.distributions or a "
            "frozen one from scipy.stats. For a vector, use dist.Normal(0, 1).expand([size])."
        )
    if isinstance(family, stats.rv_continuous):
        kind = "loguniform" if family.name == "reciprocal" else family.name
    is_own = type(family).__module__.startswith("scipy.stats")
    if kind not in (_FAMILIES if is_own else _CLASSES):
        raise ModelError(
            f"{subject} is SciPy's {kind}, which has no translation to JAX here. Use a "
            f"distribution from numpyro.distributions, or one of SciPy's {', '.join(_FAMILIES)}, "
            "dirichlet, multivariate_normal and multivariate_t."
        )
    try:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            found = _FAMILIES[kind](*_parameters(given)) if is_own else _CLASSES[kind](given)
    except ValueError as error:
        raise ModelError(
            f"{subject}, SciPy's {kind}, is invalid or improper: {error}. Give it finite, valid "
            "parameters."
        ) from error
    _check_density(subject, given, found)
    return found


def _check_density(subject: str, given: Any, found: Any) -> None:
    """Against SciPy's own, at a few of its own points."""
    with np.errstate(all="ignore"):
        if found.event_shape:
            points = given.rvs(len(_LEVELS), random_state=np.random.default_rng(0))
        else:
            points = [(getattr(given, "ppf", None) or given.icdf)(level) for level in _LEVELS]
        points = np.reshape(points, (len(_LEVELS), *found.shape()))
        try:
            theirs = np.array([given.logpdf(point) for point in points])
        except ValueError:  # a Dirichlet refuses its own draws if they were rounded onto an edge
            return
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        warnings.catch_warnings(action="ignore"),
    ):
        ours = np.asarray(found.log_prob(points))
    # On an edge, the two may differ about what is inside.
    theirs = theirs.reshape(ours.shape)
    is_fair = np.isfinite(theirs) & np.isfinite(ours)
    require_agreement(
        subject,
        "SciPy",
        np.where(is_fair, ours, 0),
        np.where(is_fair, theirs, 0),
        lambda row: f"{points[row].tolist()}, in log density,",
        "Give a distribution from numpyro.distributions, or use Model.from_transform with its ppf.",
    )


def _parameters(frozen: Any) -> list[np.ndarray]:
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    with np.errstate(all="ignore"):
        if np.isnan(frozen.support()).any():
            raise ValueError(f"its parameters are {given}")
    values = {"loc": 0.0, "scale": 1.0} | given
    return [np.array(array, float) for array in np.broadcast_arrays(*map(values.get, names))]
