"""The problems, each with the means and sds of its parameters and, if known, its evidence."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from scipy import special

import smcdar_jax as smc
from benchmarks.field.modules import load_module
from benchmarks.records import Record

_REFERENCE_DRAWS = 40_000


class Problem(NamedTuple):
    model: Callable[[], smc.Model]
    reference: Callable[[], Record]  # "mean" and "sd" by name, "log_evidence" and its error
    for_peers: Callable[[], None] | None = None  # as a NumPyro model


def by_long_nuts(function: Any, effects: tuple[str, ...], evidence: list[float]) -> Record:
    """With these effects decentred by NumPyro, and small steps."""
    decentred = numpyro.handlers.reparam(function, dict.fromkeys(effects, LocScaleReparam(0)))
    with jax.enable_x64(True):
        kernel = NUTS(decentred, dense_mass=True, target_accept_prob=0.9)
        chain = MCMC(kernel, num_warmup=2000, num_samples=_REFERENCE_DRAWS, progress_bar=False)
        chain.run(jax.random.key(0))
        draws = {name: np.asarray(each) for name, each in chain.get_samples().items()}
    return {
        "mean": {name: each.mean(axis=0) for name, each in draws.items()},
        "sd": {name: each.std(axis=0) for name, each in draws.items()},
        "log_evidence": evidence,
    }


def item_responses() -> None:
    """Made up: 100 people answer 20 items. All three sets of effects are centred."""
    generator = np.random.default_rng(0)
    skill, ease = generator.normal(0, 1, (100, 1)), generator.normal(0.5, 1.2, 20)
    chances = special.expit(np.exp(generator.normal(0, 0.3, 20)) * (skill + ease))
    spreads = [
        numpyro.sample(f"sd_{name}", dist.HalfCauchy(2.0)) for name in ("skill", "a", "ease")
    ]
    skill = numpyro.sample("skill", dist.Normal(0.0, spreads[0]).expand([100]))
    slope = numpyro.sample("slope", dist.LogNormal(0.0, spreads[1]).expand([20]))
    mean = numpyro.sample("mean_ease", dist.Normal(0.0, 5.0))
    ease = numpyro.sample("ease", dist.Normal(mean, spreads[2]).expand([20]))
    answers = generator.random(chances.shape) < chances
    numpyro.sample("y", dist.BernoulliLogits(slope * (skill[:, None] + ease)), obs=answers * 1.0)


class Field:
    """Made up: Poisson counts along a line, whose log rate has a cosine mode for each cell."""

    def __init__(self, size: int) -> None:
        generator, order = np.random.default_rng(0), np.arange(size)
        cosines = np.cos(np.pi * np.outer(order, order + 0.5) / size)
        self.modes = 0.3 * cosines / (1 + (order[:, None] / 4) ** 2) ** 0.5
        self.counts = generator.poisson(30 * np.exp(generator.normal(size=size) @ self.modes))

    def log_likelihood(self, weights: Any, xp: Any = jnp) -> Any:
        log_rate = np.log(30) + weights @ self.modes
        terms = self.counts * log_rate - xp.exp(log_rate)
        return terms.sum(axis=-1) - special.gammaln(self.counts + 1).sum()

    def model(self) -> smc.Model:
        prior = {"weights": dist.Normal().expand([len(self.counts)])}
        return smc.Model(prior, lambda params: self.log_likelihood(params["weights"]))

    def reference(self) -> Record:
        """Importance sampling from Laplace's approximation."""
        top = np.linalg.lstsq(self.modes.T, np.log((self.counts + 0.5) / 30))[0]
        for _ in range(20):
            rate = 30 * np.exp(top @ self.modes)
            curvature = (self.modes * rate) @ self.modes.T + np.eye(len(top))
            top += np.linalg.solve(curvature, self.modes @ (self.counts - rate) - top)
        root = np.linalg.cholesky(np.linalg.inv(curvature))
        normals = np.random.default_rng(0).standard_normal((_REFERENCE_DRAWS, len(top)))
        draws = top + normals @ root.T
        log_weights = self.log_likelihood(draws, np) + (normals**2 - draws**2).sum(axis=1) / 2
        weights = special.softmax(log_weights)
        value = special.logsumexp(log_weights) - np.log(len(draws)) + np.log(np.diag(root)).sum()
        mean = weights @ draws
        return {
            "mean": {"weights": mean},
            "sd": {"weights": np.sqrt(weights @ (draws - mean) ** 2)},
            "log_evidence": [value, np.sqrt(weights @ weights - 1 / len(draws))],
        }


def catalogue(folder: Path | None) -> dict[str, Problem]:
    """The folder has larger.py, aquifer.py and references.json."""

    def of_numpyro(function: Any, effects: tuple[str, ...], evidence: list[float]) -> Problem:
        reference = partial(by_long_nuts, function, effects, evidence)
        return Problem(partial(smc.Model.from_numpyro, function), reference, function)

    found = {"item responses": of_numpyro(item_responses, (), [np.nan, np.nan])}
    for size in (100, 1000):
        found[f"field of {size:,}"] = Problem(
            lambda size=size: Field(size).model(), lambda size=size: Field(size).reference()
        )
    if folder is None:
        return found
    known = json.loads((folder / "references.json").read_text())
    larger, aquifer = (load_module(folder, name) for name in ("larger", "aquifer"))

    def of_aquifer() -> Record:
        moments = {key: {"weights": each} for key, each in known["aquifer"]["weights"].items()}
        return moments | {"log_evidence": known["aquifer"]["log_evidence"]}

    box = smc.BlackBox(
        lambda params: aquifer.misfit(params, aquifer.heads(params)),
        value_and_grad=aquifer.log_likelihood_and_gradient,
    )
    outputs = partial(
        smc.Model.from_forward, aquifer.PRIOR, smc.BlackBox(aquifer.heads), aquifer.misfit
    )
    return (
        {
            name: of_numpyro(function, ("eps",) * (name == "falcons"), known[name]["log_evidence"])
            for name, function in larger.MODELS.items()
        }
        | {
            "aquifer": Problem(
                partial(smc.Model, aquifer.PRIOR, box), of_aquifer, partial(_with_adjoint, aquifer)
            ),
            "aquifer, outputs only": Problem(outputs, of_aquifer),
        }
        | found
    )


def _with_adjoint(aquifer: Any) -> None:
    """The same black box, as a peer that is written in JAX has to call it."""
    shapes = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct((99,), np.float64)

    def on_host(weights: Any) -> tuple[Any, Any]:
        try:
            value, gradient = aquifer.log_likelihood_and_gradient({"weights": np.asarray(weights)})
        except (ValueError, np.linalg.LinAlgError):  # on a path that has diverged
            return np.float64(-np.inf), np.zeros(99)
        return np.float64(value), gradient["weights"]

    @jax.custom_vjp
    def log_likelihood(weights: jax.Array) -> jax.Array:
        return both(weights)[0]

    def both(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.pure_callback(on_host, shapes, weights, vmap_method="sequential")

    log_likelihood.defvjp(both, lambda gradient, seed: (seed * gradient,))
    numpyro.factor("heads", log_likelihood(numpyro.sample("weights", aquifer.PRIOR["weights"])))
