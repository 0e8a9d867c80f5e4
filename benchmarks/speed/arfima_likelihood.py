"""The exact ARFIMA likelihood against Durbin-Levinson, as `scipy.linalg.solve_toeplitz` has it."""

import timeit
from collections.abc import Callable

import jax
import numpy as np
from scipy.linalg import solve_toeplitz

from benchmarks.records import parser, print_table
from smcdar_jax.modelling.evaluators import Evaluators
from smcdar_jax.models import arfima

PARAMETERS = {"ar": np.array([0.45, 0.1]), "ma": np.array([0.4]), "d": 0.4, "sigma2": 1.0}


def best_seconds(function: Callable[[], object], calls: int) -> float:
    function()  # compiles
    return min(timeit.repeat(function, number=calls, repeat=5)) / calls


def main() -> None:
    length, batch = (501, 16) if parser(__doc__).parse_args().quick else (8001, 2000)
    series = arfima.simulate(length, **PARAMETERS)
    lags = np.arange(1, length)
    # The solver's time does not depend on the values, and forming them is left out of it.
    covariances = np.cumprod(np.append(1, (lags - 0.6) / (lags - 0.4)))
    baseline = best_seconds(lambda: solve_toeplitz(covariances, series), 1)

    model = arfima.model(series)
    with jax.enable_x64(True):
        positions = np.asarray(model.space.sample(jax.random.key(0), batch))
    exact = Evaluators(model).scalar("likelihood", 8)
    whittle = Evaluators(model).scalar("surrogate", 256)
    times = {
        "scipy.linalg.solve_toeplitz": baseline,
        "arfima.log_likelihood, one call": best_seconds(
            lambda: arfima.log_likelihood(series, **PARAMETERS), 20
        ),
        "The exact likelihood in the sampler, all cores": (
            best_seconds(lambda: exact(positions), 1) / batch
        ),
        "The Whittle surrogate in the sampler": best_seconds(lambda: whittle(positions), 3) / batch,
    }
    print_table(
        f"ARFIMA(2, d, 1) on {length:,} values",
        ["Function", "ms a point", "Speed over solve_toeplitz"],
        ([name, f"{1000 * t:.3g}", f"{baseline / t:,.0f}"] for name, t in times.items()),
    )


if __name__ == "__main__":
    main()
