"""Simulated temperature and polarisation spectra, through Cobaya, with the theory emulated.

It needs ".[cobaya]" and camb. Six cosmological parameters have their usual wide priors, and there
are two nuisance parameters. The cheap theory is a quadratic that is fitted to CAMB's spectra; it
gives the reference, and it lets Cobaya's own MCMC run beside us.
"""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cobaya
import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory
from matplotlib.figure import Figure
from scipy import linalg, special, stats

from benchmarks.field import cmb
from benchmarks.records import Record, Records, parser, print_table

_LMAX, _SECONDS = int(cmb.EDGES[-1]), 1e-3  # the likelihood takes at least so long
_MIDDLE = (cmb.EDGES[:-1] + cmb.EDGES[1:]) / 2
_DUST = np.r_[(_MIDDLE / _LMAX) ** 2, 0 * _MIDDLE]  # a foreground in the temperature alone
_NUISANCES = {
    "calibration": {"dist": "norm", "loc": 1, "scale": 0.0025},
    "dust": {"min": 0, "max": 200},
}
_TRUE_DUST, _DRAWS, _REFITS = 60.0, 100_000, 6
NAMES = [*cmb.PARAMETERS, *_NUISANCES]


def log_likelihood(bands: np.ndarray, calibration: Any, dust: Any) -> Any:
    return cmb.misfit(None, bands / calibration**2 + (dust - _TRUE_DUST) * _DUST)


class Spectra(Likelihood):
    params = dict.fromkeys(_NUISANCES)
    seconds = 0.0

    def get_requirements(self) -> dict[str, Any]:
        return {"Cl": {"tt": _LMAX, "ee": _LMAX}}

    def logp(self, calibration: float, dust: float, **_: Any) -> float:
        end, powers = time.perf_counter() + self.seconds, self.provider.get_Cl(ell_factor=True)
        value = log_likelihood(
            cmb.binned(np.array([powers["tt"], powers["ee"]])), calibration, dust
        )
        while time.perf_counter() < end:
            pass
        return value


class Cheap(Theory):
    """Spectra that are constant within each bin, and wrong far from the posterior."""

    params = dict.fromkeys(cmb.PARAMETERS)
    fit: Any = None

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **given: float) -> None:
        bands = cmb.Quadratic(*map(np.array, self.fit)).at(
            np.array([[given[n] for n in cmb.PARAMETERS]])
        )
        repeats = np.diff([0, *cmb.EDGES[1:-1], _LMAX + 1])
        state["Cl"] = dict(zip(("tt", "ee"), bands.reshape(2, -1).repeat(repeats, 1), strict=True))

    def get_Cl(self, **_: Any) -> dict[str, np.ndarray]:
        return self.current_state["Cl"]


def info(theory: str, fit: Any, seconds: float, has_ref: bool) -> dict[str, Any]:
    params: dict[str, Any] = {
        n: {"prior": {"min": a, "max": b}} for n, (_, a, b) in cmb.PARAMETERS.items()
    }
    for name, (truth, *_) in cmb.PARAMETERS.items() if has_ref else ():
        params[name] |= {"ref": 1.01 * truth, "proposal": 0.005 * truth}
    params |= {name: {"prior": prior} for name, prior in _NUISANCES.items()}
    code: dict[str, Any] = {"external": Cheap, "fit": fit}
    if theory == "camb":
        params["logA"]["drop"], params["As"] = True, {"value": "lambda logA: 1e-10 * np.exp(logA)"}
        code = {"extra_args": {"lens_potential_accuracy": 0}}
    likelihood = {"spectra": {"external": Spectra, "seconds": seconds}}
    return {"params": params, "theory": {theory: code}, "likelihood": likelihood, "debug": 40}


def run(given: dict[str, Any], budget: int | None, seed: int) -> Record:
    options = {"emulate": list(given["theory"]), "budget": budget, "seed": seed, "progress": False}
    sampler = {"smcdar_jax.integrations.cobaya.Smcdar": options}
    result = cobaya.run(given | {"sampler": sampler}, no_mpi=True)[1].products()["result"]
    return {
        "moments": [[result.samples[n].mean(), result.samples[n].std()] for n in NAMES],
        "runs": budget or result.num_full_evaluations,
        "seconds": result.seconds - result.function_seconds,
        "warnings": result.diagnostics,
        "some": {name: result.samples[name] for name in NAMES},
    }


def mcmc(given: dict[str, Any], seed: int) -> Record:
    """To its default tolerance, from the ref, with no covariance matrix given."""
    began, sampler = time.perf_counter(), {"mcmc": {"seed": seed, "max_tries": np.inf}}
    found = cobaya.run(given | {"sampler": sampler, "timing": True}, no_mpi=True)[1]
    chain = found.products(skip_samples=0.3)["sample"]
    return {
        "moments": np.column_stack([chain.mean(), np.diag(chain.cov()) ** 0.5]),
        "runs": found.model.theory["cheap"].timer.n,
        "seconds": time.perf_counter() - began,
        "warnings": [],
    }


def reference(fit: cmb.Quadratic) -> np.ndarray:
    """Means and sds, by importance sampling of the quadratic."""
    low, high = np.r_[cmb.LOW, 0.9, 0], np.r_[cmb.HIGH, 1.1, 200]

    def heights(points: np.ndarray) -> np.ndarray:
        own = log_likelihood(fit.at(points[:, :6]), points[:, 6:7], points[:, 7:])
        own += stats.norm.logpdf(points[:, 6], 1, 0.0025)
        return np.where(((points > low) & (points < high)).all(axis=1), own, -np.inf)

    scale = np.r_[np.linalg.norm(fit.root, axis=0), 0.0025, 10.0]
    mean = np.r_[fit.mean, 1, _TRUE_DUST]
    covariance = 4 * linalg.block_diag(fit.root.T @ fit.root, np.diag(scale[6:] ** 2))
    for seed in range(_REFITS):
        proposal = stats.multivariate_t(
            mean / scale, covariance / np.outer(scale, scale), 6, seed=seed
        )
        points = proposal.rvs(_DRAWS) * scale
        weights = special.softmax(heights(points) - proposal.logpdf(points / scale))
        mean, covariance = weights @ points, np.cov(points.T, aweights=weights)
    if weights @ weights > 10 / _DRAWS:
        raise RuntimeError("The reference has not converged.")
    return np.column_stack([mean, np.diag(covariance) ** 0.5])


def draw(found: Record, truth: np.ndarray, path: Path) -> None:
    figure = Figure((10, 4.4), layout="constrained")
    for axes, name, (mean, sd) in zip(figure.subplots(2, 4).flat, NAMES, truth, strict=True):
        axes.hist(found["some"][name], 30, density=True, alpha=0.6, label="300 runs of CAMB")
        axes.errorbar(mean, 0.1 / sd, xerr=sd, fmt="ko", capsize=4, label="Reference: mean and sd")
        axes.set(xlabel=name, yticks=[])
        axes.locator_params("x", nbins=3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=90)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=3)
    flags.add_argument(
        "--theories", nargs="+", choices=("camb", "cheap"), default=["camb", "cheap"]
    )
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    saved = Records(options, "cosmology")
    fit = saved.get({"fit": "quadratic"}, lambda: {"parts": list(cmb.quadratic())})["parts"]
    truth = np.array(
        saved.get(
            {"answer": "quadratic"},
            lambda: {"moments": reference(cmb.Quadratic(*map(np.array, fit)))},
        )["moments"]
    )

    def row(label: str, theory: str, found: Record) -> list[str]:
        means, sds = np.transpose(found["moments"])
        errors, ratios = abs(means - truth[:, 0]) / truth[:, 1], sds / truth[:, 1]
        return [
            *(theory, label, f"{found['runs']:,}", f"{errors.max():.2f}"),
            *(
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                f"{found['seconds']:.0f}",
                str(len(found["warnings"])),
            ),
        ]

    def rows() -> Iterator[list[str]]:
        for theory in options.theories:
            for seed in range(options.seeds):
                has_ref = theory == "cheap" or bool(seed % 2)
                given = info(theory, fit, _SECONDS * (theory == "camb"), has_ref)
                key = {"theory": theory, "seed": seed}
                yield row(
                    "smcdar" + ", with ref" * has_ref, theory, saved.get(key, run, given, 300, seed)
                )
                if theory == "cheap":
                    yield row(
                        "Cobaya's MCMC, with ref",
                        theory,
                        saved.get(key | {"mcmc": True}, mcmc, given, seed),
                    )

    header = (
        "Theory",
        "Sampler",
        "Runs of the theory",
        "Worst mean, in sds",
        "sd ratios",
        "Seconds (ours leave out the theory)",
        "Warnings",
    )
    print_table("The cosmic microwave background, through Cobaya", header, rows())
    if found := saved.find({"theory": "camb", "seed": 0}):
        draw(found, truth, saved.folder / "cobaya.png")


if __name__ == "__main__":
    main()
