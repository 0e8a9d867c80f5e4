"""Reference moments and evidence, by importance sampling on the full likelihood.

    python -m benchmarks.references lotka_volterra
    python -m benchmarks.references tree_rings
    python -m benchmarks.references paper_arfima --series FILE

Each rewrites its entry in references.json. A run of the sampler only shapes the proposal, and a
tenth of the draws come from wide copies of it or from the prior, so the weights correct its errors.
A reference's own effective sample size caps the one that can be measured against it.
"""

import argparse
import json

import jax
import numpy as np
from scipy import special, stats
from sklearn.mixture import GaussianMixture

import smcdar_jax as smc
from benchmarks import problems
from smcdar_jax.cli.series import read_series
from smcdar_jax.modelling.evaluators import Evaluators
from smcdar_jax.modelling.parameters import report
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request

_COMPONENTS = 24
_PRIOR_SHARE = 0.02
_WIDE_SHARE = 0.08


def weighted_draws(
    model: smc.Model, pilot: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Positions from a mixture fitted to the pilot's, and their log importance weights."""
    fit = GaussianMixture(_COMPONENTS, reg_covar=1e-8, random_state=seed).fit(pilot)
    parts, shares = [], []
    for share, widening in ((1 - _PRIOR_SHARE - _WIDE_SHARE, 1), (_WIDE_SHARE, 4)):
        for weight, mean, covariance in zip(
            fit.weights_, fit.means_, fit.covariances_, strict=True
        ):
            parts.append(stats.multivariate_t(mean, widening * covariance, df=10))
            shares.append(share * weight)
    rng, shares = np.random.default_rng(seed), [*shares, _PRIOR_SHARE]
    *sizes, from_prior = rng.multinomial(count, shares)
    draws = [part.rvs(size, rng) for part, size in zip(parts, sizes, strict=True) if size]
    with jax.enable_x64(True):
        positions = np.vstack([*draws, model.space.sample(jax.random.key(seed), int(from_prior))])
        log_prior = np.asarray(jax.jit(jax.vmap(model.space.log_density))(positions))
    log_proposal = np.log(_PRIOR_SHARE) + log_prior
    for part, share in zip(parts, shares, strict=False):
        log_proposal = np.logaddexp(log_proposal, np.log(share) + part.logpdf(positions))
    log_weights = log_prior + _log_likelihood(model, positions) - log_proposal
    return positions, np.where(np.isnan(log_weights), -np.inf, log_weights)


def _log_likelihood(model: smc.Model, positions: np.ndarray) -> np.ndarray:
    if model.definition.forward is None:
        return Evaluators(model).scalar("likelihood", 8)(positions)[:, 0]
    with jax.enable_x64(True), open_run(model, Request(smc.Method(), 100, 0), print) as run:
        parts = np.array_split(positions, -(-len(positions) // 4096))
        return np.concatenate([run.context.ledger.recomputed("likelihood", at) for at in parts])


def importance_sample(
    model: smc.Model, count: int, refits: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and log weights. Each refit lets the proposal grow into what the pilot missed."""
    samples = smc.sample(model, num_particles=4000, progress=False).samples
    with jax.enable_x64(True):
        pilot = np.asarray(jax.vmap(model.space.unconstrain)(samples))
    generator = np.random.default_rng(0)
    for seed in range(1, refits + 1):
        positions, log_weights = weighted_draws(model, pilot, count // (4 * refits), seed)
        pilot = generator.choice(positions, 20_000, p=special.softmax(log_weights))
    return weighted_draws(model, pilot, count, seed=0)


def reference(model: smc.Model, count: int) -> dict[str, object]:
    positions, log_weights = importance_sample(model, count)
    weights = special.softmax(log_weights)
    columns = problems.flatten(report(model, positions[weights > 0]))
    weights = weights[weights > 0]
    mean = {label: weights @ draws for label, draws in columns.items()}
    squares = {label: (draws - mean[label]) ** 2 for label, draws in columns.items()}
    errors = [weights**2 @ square / (weights @ square) for square in squares.values()]
    return {
        "mean": mean,
        "sd": {label: np.sqrt(weights @ square) for label, square in squares.items()},
        "log_evidence": special.logsumexp(log_weights) - np.log(count),
        "log_evidence_se": np.sqrt(weights @ weights - 1 / count),
        "effective_sample_size": round(1 / np.mean(errors)),
        "draws": count,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=["lotka_volterra", "tree_rings", "paper_arfima"])
    parser.add_argument("--series", help="for paper_arfima: the file to fit with the paper's prior")
    parser.add_argument("--draws", type=int, default=200_000)
    parser.add_argument("--quick", action="store_true", help="few draws, and nothing is saved")
    options = parser.parse_args()
    model = problems.model_factory(options.name, options.series)()
    found = reference(model, 8000 if options.quick else options.draws)
    print(json.dumps(found, indent=2))
    if not options.quick:
        key = options.name
        if key == "paper_arfima":
            key = f"arfima {problems.series_digest(read_series(options.series).values)}"
        saved = json.loads(problems.REFERENCES.read_text()) | {key: found}
        problems.REFERENCES.write_text(json.dumps(saved, indent=2) + "\n")


if __name__ == "__main__":
    main()
