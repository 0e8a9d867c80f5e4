"""Simulation-based calibration (Talts et al. 2018) of "auto" on a small skewed model.

Data come from parameters drawn from the prior. If the sampler is right, the rank of each true
value among its posterior samples is uniform.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import smcdar_jax as smc
from benchmarks.records import Record, Records, parser, print_table

TIMES = np.linspace(0.2, 3, 8)
BINS = 10


def log_likelihood(params: Record, data: np.ndarray) -> jnp.ndarray:
    """Exponential decay with Student-t noise."""
    curve = params["size"] * jnp.exp(-params["rate"] * TIMES)
    return dist.StudentT(4, curve, params["noise"]).log_prob(data).sum()


def surrogate(params: Record, data: np.ndarray) -> jnp.ndarray:
    """A rational approximation of the decay, with normal noise."""
    curve = params["size"] / (1 + params["rate"] * TIMES / 3) ** 3
    return dist.Normal(curve, 1.3 * params["noise"]).log_prob(data)


PRIOR = {
    "size": stats.lognorm(1, scale=3),
    "rate": stats.gamma(2),
    "noise": stats.lognorm(1, scale=0.2),
}


def replicate(model: smc.Model, particles: int, seed: int) -> Record:
    generator = np.random.default_rng([seed, 1])
    truth = {name: prior.rvs(random_state=generator) for name, prior in PRIOR.items()}
    curve = truth["size"] * np.exp(-truth["rate"] * TIMES)
    data = curve + truth["noise"] * generator.standard_t(4, len(TIMES))
    result = smc.sample(model.with_data(data), particles, seed, progress=False)
    ranks = {name: np.mean(result.samples[name] < value) for name, value in truth.items()}
    # The likelihood's rank also catches a sampler that ignores the data.
    ranks["log-likelihood"] = np.mean(result.log_likelihood < float(log_likelihood(truth, data)))
    return {"ranks": ranks}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--replicates", type=int, default=200)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    records = Records(options, "rank_calibration")
    model = smc.Model(PRIOR, log_likelihood, surrogate, np.zeros(len(TIMES)))
    runs = [
        records.get({"seed": seed}, replicate, model, 256, seed)["ranks"]
        for seed in range(3 if options.quick else options.replicates)
    ]
    rows = []
    for name in runs[0]:
        counts = np.histogram([run[name] for run in runs], BINS, (0, 1))[0]
        rows.append([name, " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}"])
    print_table(
        f"Ranks in {len(runs)} replicates", ["Quantity", "By tenth", "p of uniformity"], rows
    )


if __name__ == "__main__":
    main()
