"""Forward models: what reusing an earlier run saves, and what very many outputs cost."""

import warnings
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcdar_jax as smc
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.records import Record, Records, parser
from smcdar_jax.models import lotka_volterra


def reuse(seed: int) -> Record:
    """New counts, simulated from a draw of the first posterior."""
    model = _shared_forward_model()
    first, generator = smc.sample(model, seed=seed, progress=False), np.random.default_rng(seed)
    noise = first.samples["sigma"][0] * generator.normal(size=first.outputs[0].shape)
    model = model.with_data(first.outputs[0] + noise)
    again, afresh = (
        smc.sample(model, seed=seed + 1, progress=False, reuse=source) for source in (first, None)
    )
    gap = (again.log_evidence - afresh.log_evidence) / np.hypot(
        again.log_evidence_se, afresh.log_evidence_se
    )
    learning = [result.num_full_evaluations - result.num_particles for result in (first, again)]
    return {"learning": learning, "gap": gap}


_shared_forward_model = cache(lotka_volterra.forward_model)


def many_outputs(size: int) -> Record:
    """A damped wave of four parameters, seen at so many times."""
    times = np.linspace(0, 1, size)

    def wave(params: dict[str, Any]) -> jax.Array:
        height, rate, speed, shift = params["x"]
        return height * jnp.exp(-rate * times) * jnp.cos(3 * speed * times + shift)

    with jax.enable_x64(True):
        observed = np.asarray(wave({"x": np.ones(4)})) + np.random.default_rng(0).normal(
            0, size**0.5 / 100, size
        )

    def misfit(_: dict[str, Any], output: jax.Array) -> jax.Array:
        return -0.5 * jnp.sum((output - observed) ** 2) * 1e4 / size

    model = smc.Model.from_forward({"x": dist.LogNormal(0, 0.3).expand([4])}, wave, misfit)
    result = smc.sample(model, progress=False)
    codes = result.output_codes.shape[1]
    return {
        "seconds": result.seconds,
        "bytes": peak_bytes(),
        "codes": codes,
        "full": result.num_full_evaluations,
    }


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=20)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    saved, seeds = Records(options, "forward_models"), range(1 if options.quick else options.seeds)
    runs = [saved.get({"case": "reuse", "seed": seed}, reuse, seed) for seed in seeds]
    first, again = np.array([run["learning"] for run in runs]).T
    met, agreed = (3 * again <= first).sum(), sum(abs(run["gap"]) < 2 for run in runs)
    print(
        f"Reuse: evaluations beyond one a sample fell from {np.median(first):.0f} to "
        f"{np.median(again):.0f}, and to a third or less in {met} of {len(runs)}. The evidence was "
        f"within two bars of a fresh run's in {agreed}."
    )
    for size in () if options.quick else (10_000, 100_000):
        found = saved.get({"outputs": size}, in_fresh_process, many_outputs, size)
        print(
            f"{size:,} outputs: {found['full']:,} evaluations, {found['codes']} codes for each, "
            f"{found['seconds']:.0f} s and {found['bytes'] / 1e6:,.0f} MB."
        )


if __name__ == "__main__":
    main()
