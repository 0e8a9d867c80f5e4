"""Does "auto" favour light tails, because it draws again when a sample's weights are heavy?

Each run is compared with the truth, and with a control: further samples of the same size from its
last proposal, which are kept whatever their weights. The gap between them is the rule's own bias.
"""

import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import smcdar_jax as smc
from benchmarks import targets
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.auto.confirm.sample import Sample
from smcdar_jax.auto.explore.proposal import log_target
from smcdar_jax.modelling.parameters import report

_CONTROLS = 2
_TAIL = 0.01  # on each side of each parameter


def heavy_tails() -> targets.Target:
    """Two Cauchy parameters, in a box that is 400 scales wide."""
    edge, law = 200.0, stats.cauchy
    inside = law.cdf(edge) - law.cdf(-edge)
    return targets.Target(
        dist.Uniform(-edge, edge).expand([2]),
        lambda x: jnp.sum(dist.Cauchy().log_prob(x)),
        2 * np.log(inside / (2 * edge)),
        lambda generator, n: law.ppf(0.5 + inside * generator.uniform(-0.5, 0.5, (n, 2))),
    )


TARGETS = {
    "heavy tails": heavy_tails,
    "funnel": partial(targets.funnel, 3),
    "bent tail": targets.bent_tail,
}


@cache
def prepared(name: str) -> tuple[targets.Target, smc.Model, np.ndarray]:
    target = TARGETS[name]()
    exact = target.draw(np.random.default_rng(0), 2_000_000)
    return target, target.model(), np.quantile(exact, [_TAIL, 1 - _TAIL], axis=0)


def run(name: str, particles: int, seed: int) -> Record:
    target, model, (low, high) = prepared(name)
    controls = []

    def tail_share(samples: dict[str, np.ndarray], weights: np.ndarray | None = None) -> float:
        x = target.x(samples)
        return np.average(((x < low) | (x > high)).mean(axis=1), weights=weights) / (2 * _TAIL)

    def with_controls(sample: Sample) -> Any:
        confirmed, draws = resampled(sample), sample.sources[-1]
        for _ in range(_CONTROLS):
            points = draws.take(len(sample))
            values = sample.learner.context.ledger.recomputed("likelihood", points.position)
            log_weights = log_target(points, draws.proposal.powers, values) - points.log_proposal
            log_mean = special.logsumexp(log_weights, b=1 / len(sample))
            share = tail_share(report(model, points.position), special.softmax(log_weights))
            controls.append([share, np.exp(draws.log_mass.value + log_mean - target.log_evidence)])
        return confirmed

    resampled = Sample.resampled
    with mock.patch.object(Sample, "resampled", with_controls):
        result = smc.sample(model, particles, seed, progress=False)
    found = [tail_share(result.samples), np.exp(result.log_evidence - target.log_evidence)]
    return {"found": found, "controls": controls, "full": result.num_full_evaluations}


def percent(ratios: np.ndarray) -> str:
    error = stats.sem(ratios) if len(ratios) > 1 else np.nan
    return f"{100 * ratios.mean():+.2f} ± {100 * error:.2f}"


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=100)
    flags.add_argument("--particles", type=int, default=500)
    flags.add_argument("--targets", nargs="+", choices=TARGETS, help="default: all")
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    records, particles = Records(options, "tail_bias"), 200 if options.quick else options.particles

    def rows() -> Iterator[list[str]]:
        for name in options.targets or (["heavy tails"] if options.quick else TARGETS):
            key = {"target": name, "particles": particles}
            runs = [
                records.get(key | {"seed": seed}, run, name, particles, seed)
                for seed in range(1 if options.quick else options.seeds)
            ]
            confirmed = [each for each in runs if each["controls"]]  # the others moved particles
            found = np.reshape([each["found"] for each in confirmed], (-1, 2))
            control = np.reshape([np.mean(each["controls"], axis=0) for each in confirmed], (-1, 2))
            yield [
                name,
                f"{len(confirmed)} of {len(runs)}",
                f"{np.median([each['full'] for each in runs]):,.0f}",
                *(
                    percent(gap[:, column])
                    for column in (0, 1)
                    for gap in (found - 1, found - control)
                ),
            ]

    header = (
        *("Target", "Confirmed", "Evaluations"),
        *("Tail mass, % from the truth", "From the control"),
        *("Evidence, % from the truth", "From the control"),
    )
    print_table("Bias from drawing again", header, rows())


if __name__ == "__main__":
    main()
