"""The problems, and the answers that a run is judged against."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import smcdar_jax as smc
from benchmarks import problems, targets
from benchmarks.field import nist, petab
from benchmarks.field.modules import load_module
from smcdar_jax.models import lotka_volterra

Columns = dict[str, np.ndarray]
REFERENCES = Path(__file__).with_name("references.json")


class Answer(NamedTuple):
    """By column: its mean, its sd, and its 1% and 99% points."""

    columns: dict[str, list[float]]
    log_evidence: float
    log_evidence_se: float


@dataclass(frozen=True)
class Problem:
    model: Callable[[], smc.Model]
    num_particles: int = 2000
    # What is judged: angles and heavy tails are first made into something with a stable sd.
    columns: Callable[[Mapping[str, np.ndarray]], Columns] = problems.flatten
    # Events whose pooled probability is printed, with its true value.
    events: Mapping[str, tuple[Callable[[Any], np.ndarray], float]] = field(default_factory=dict)
    exact: targets.Target | None = None
    published_log_evidence: float | None = None
    max_evaluations: int = 400_000
    best_log_likelihood: float = np.nan
    reference: Callable[[], Answer] | None = None  # for an answer that is not stored
    given: Callable[[], Answer] | None = None  # for one that comes with the problem

    def judged_by_a_long_run(self) -> "Problem":
        def long_run() -> Answer:
            result = smc.sample(self.model(), 4000, 1000, progress=False)
            columns = describe(self.columns(result.samples))
            return Answer(columns, result.log_evidence, result.log_evidence_se)

        return replace(self, reference=long_run)

    def answer(self, name: str) -> Answer:
        if self.exact is not None:
            draws = self.columns({"x": self.exact.draw(np.random.default_rng(0), 400_000)})
            return Answer(describe(draws), self.exact.log_evidence, 0.0)
        if self.given is not None:
            return self.given()
        saved = json.loads(REFERENCES.read_text())
        if name in saved:
            return Answer(**saved[name])
        if self.published_log_evidence is None:
            return Answer({}, np.nan, np.nan)
        return Answer({}, self.published_log_evidence, 0.1)


def describe(columns: Columns, weights: np.ndarray | None = None) -> dict[str, list[float]]:
    def of(draws: np.ndarray) -> list[float]:
        mean = np.average(draws, weights=weights)
        sd = np.average((draws - mean) ** 2, weights=weights) ** 0.5
        tails = np.quantile(draws, [0.01, 0.99], weights=weights, method="inverted_cdf")
        return [float(value) for value in (mean, sd, *tails)]

    return {label: of(draws) for label, draws in columns.items()}


def made_up() -> dict[str, Problem]:
    def of(target: targets.Target, **more: Any) -> Problem:
        if (features := target.features) is not None:
            more["columns"] = lambda samples: problems.flatten({"x": features(samples["x"])})
        return Problem(target.model, exact=target, **more)

    bent = targets.bent_tail()
    far = np.quantile(bent.draw(np.random.default_rng(0), 10**6)[:, 0], 0.99)
    return {
        "Lotka-Volterra": Problem(partial(lotka_volterra.model, surrogate=False)),
        "bent tail": of(bent, events={"a > its 99% point": (lambda s: s["x"][:, 0] > far, 0.01)}),
        "narrow mode": of(
            targets.narrow_mode(), events={"the narrow mode": (lambda s: s["x"][:, 0] < -1, 0.505)}
        ),
        "24 modes": of(targets.label_switching(), num_particles=500),
        "two signals": of(targets.two_signals(), num_particles=1000),
        "minor mode": of(targets.modes(small=0.03).with_surrogate(None), num_particles=1000),
        "funnel": of(targets.funnel(), num_particles=1000),
        "boundary": of(targets.boundary(), num_particles=1000),
        "centred angles": of(targets.wrapped_angles(centre=np.pi), num_particles=1000),
        "wrapped angles": of(
            targets.wrapped_angles(),
            num_particles=1000,
            max_evaluations=100_000,
            columns=lambda s: problems.flatten({"angle": (s["x"] + np.pi) % (2 * np.pi)}),
        ),
    }


def from_folder(folder: Path) -> dict[str, Problem]:
    """The folder has a module for each family of problems, their data, and references.json."""

    def posteriordb(name: str, **more: Any) -> Problem:
        return Problem(lambda: load_module(folder, "posteriordb").build(name), **more)

    def planets(count: int, periods: str, published: float) -> Problem:
        def model() -> smc.Model:
            module = load_module(folder, "planets")
            prior = module.prior(count, getattr(module, periods))
            return smc.Model(prior, smc.BlackBox(module.log_likelihood, vectorized=True))

        return Problem(model, 1000, _orbits, published_log_evidence=published)

    def boehm() -> smc.Model:
        module = load_module(folder, "boehm")
        return smc.Model(module.PRIOR, smc.BlackBox(lambda p: module.misfit(p, module.forward(p))))

    def catchment() -> smc.Model:
        module = load_module(folder, "catchment")
        forward = smc.BlackBox(module.flows)
        return smc.Model.from_forward(module.PRIOR, forward, module.misfit, module.INPUTS)

    def with_answer(problem: Problem, key: str) -> Problem:
        def given() -> Answer:
            found = json.loads((folder / "references.json").read_text())[key]
            tails = (found["quantiles"][level] for level in ("0.01", "0.99"))
            rows = zip(found["mean"], found["sd"], *tails, strict=True)
            names = found.get("names") or problem.model().space.labels
            return Answer(dict(zip(names, map(list, rows), strict=True)), *found["log_evidence"])

        return replace(problem, given=given)

    def is_in_arm(samples: Mapping[str, np.ndarray]) -> np.ndarray:
        first, second = petab.simulator(folder, "Rahman").names[:2]
        return samples[first] + samples[second] < -0.15

    found = {
        **{name: posteriordb(name) for name in ("garch11", "arK", "sblrc", "gp_pois_regr")},
        "one_comp_mm": posteriordb(
            "one_comp_mm",
            columns=lambda s: {f"log {name}": np.log(draws) for name, draws in s.items()},
            events={
                "K_m > 10": (lambda s: s["K_m"] > 10, 0.041),
                "K_m > 20": (lambda s: s["K_m"] > 20, 0.014),
            },
            published_log_evidence=-41.134,
        ),
        "Boehm": Problem(boehm, 1000, published_log_evidence=-169.80),
        "0 planets": planets(0, "NARROW", -488.095),
        "1 planet, narrow": planets(1, "NARROW", -441.60),
        "1 planet, wide": planets(1, "WIDE", -445.96),
        "2 planets, narrow": planets(2, "NARROW", -390.78),
        "2 planets, wide": planets(2, "WIDE", -398.80),
        **{
            name: Problem(
                partial(petab.model, folder, name),
                num_particles=1000,
                max_evaluations=150_000,
                best_log_likelihood=best,
            )
            for name, (_, best) in petab.COLLECTION.items()
        },
        **{
            name: with_answer(
                Problem(partial(nist.model, folder, name), 1000, max_evaluations=60_000), name
            )
            for name in (*nist.ROUND, *nist.THIN)
        },
        "catchment": with_answer(Problem(catchment, 1000), "catchment"),
    }
    rahman = replace(found["Rahman"], events={"the thin arm": (is_in_arm, 0.02)})
    return found | {"Rahman": with_answer(rahman, petab.COLLECTION["Rahman"][0])}


def catalogue(folder: Path | None) -> dict[str, Problem]:
    return made_up() | ({} if folder is None else from_folder(folder))


def _orbits(samples: Mapping[str, np.ndarray]) -> Columns:
    columns = {name: draws for name, draws in samples.items() if name[0] not in "wM"}
    return columns | {f"cos {name}": np.cos(samples[name]) for name in samples if name[0] in "wM"}
