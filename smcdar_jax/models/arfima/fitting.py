"""The ARFIMA model of a series, ready for `sample`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

import smcdar_jax as smc
from smcdar_jax.errors import ModelError
from smcdar_jax.models.arfima import checks, polynomials, whittle
from smcdar_jax.models.arfima.exact import exact_log_likelihood
from smcdar_jax.models.arfima.priors import default_priors, is_invertible_by_construction
from smcdar_jax.models.data import read_table

_SPARE_VALUES = 8  # beyond one for each coefficient


class _Data(NamedTuple):
    series: Any
    nodes: whittle.Nodes


def model(
    series: ArrayLike,
    p: int = 2,
    q: int = 1,
    priors: Mapping[str, Any] | None = None,
    *,
    surrogate: bool = True,
) -> "smc.Model":
    """ARFIMA(p, d, q) for the series less its mean, with Whittle's likelihood as the surrogate.

    The samples are "ar" (p,), "ma" (q,), "d" and "sigma2".

    Args:
        series: Evenly spaced values with none missing.
        p: The autoregressive order.
        q: The moving-average order.
        priors: Distributions that replace the defaults, by name. The defaults are uniform partial
            autocorrelations for "ar" and "ma", ½ tanh(N(0, 1)) for "d", and a log-normal about
            the sample variance for "sigma2". The paper has {"sigma2": dist.LogNormal(0, 1)}.
        surrogate: False leaves the surrogate out.

    Returns:
        A model for `sample`.

    Raises:
        InputError: If the series is too short, constant, not numeric or has gaps.
    """
    p, q = checks.as_count("p", p), checks.as_count("q", q)
    values = checks.centred(checks.as_series(series, p + q + _SPARE_VALUES, f"ARFIMA({p}, d, {q})"))
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        defaults = default_priors(p, q, float(values.var()))
        prior = _replaced(defaults, {} if priors is None else priors)
    invertible = q == 0 or is_invertible_by_construction(prior["ma"])
    built = smc.Model(
        prior,
        _invertible_likelihood if invertible else _any_likelihood,
        _surrogate if surrogate else None,
        data=_Data(values, whittle.thinned_nodes(values, max(p, q))),
    )
    for name, default in defaults.items():
        shape = built.space.shapes[name]
        if shape != default.shape():
            raise ModelError(
                f"The prior of {name!r} has shape {shape}, but ARFIMA({p}, d, {q}) needs "
                f"{default.shape()}. Pass a distribution of that shape."
            )
    return built


def tree_rings() -> np.ndarray:
    """7,980 yearly ring widths of bristlecone pine, normalised, oldest first and ending in 1979.

    Recorded by Donald A. Graybill (1980) at Methuselah Walk, California.
    """
    return read_table("tree_rings.csv").ravel()


def log_likelihood_of_any_ma(
    series: jax.Array, ar: jax.Array, ma: jax.Array, d: jax.Array, sigma2: jax.Array
) -> jax.Array:
    twin, factor = polynomials.invertible_twin(ma)
    return exact_log_likelihood(series, ar, twin, d, sigma2 * factor**2)


def _replaced(defaults: dict[str, Any], priors: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(priors, Mapping) or not set(priors) <= set(defaults):
        given = list(priors) if isinstance(priors, Mapping) else f"a {type(priors).__name__}"
        raise ModelError(
            f"priors must be a dict with keys among {list(defaults)}, but got {given}. "
            'For example: priors={"sigma2": dist.LogNormal(0, 1)}.'
        )
    merged = {**defaults, **priors}
    for name in ("ar", "ma"):  # a scalar prior applies to each coefficient
        if isinstance(merged[name], dist.Distribution) and merged[name].shape() == ():
            merged[name] = merged[name].expand(defaults[name].shape())
    return merged


def _invertible_likelihood(params: Mapping[str, Any], data: _Data) -> jax.Array:
    return exact_log_likelihood(jnp.asarray(data.series), *_unpack(params))


def _any_likelihood(params: Mapping[str, Any], data: _Data) -> jax.Array:
    return log_likelihood_of_any_ma(jnp.asarray(data.series), *_unpack(params))


def _surrogate(params: Mapping[str, Any], data: _Data) -> jax.Array:
    return whittle.grouped(whittle.terms(data.nodes, *_unpack(params)))


def _unpack(params: Mapping[str, Any]) -> list[jax.Array]:
    return [jnp.asarray(params[name], float) for name in checks.Parameters._fields]
