"""Forward models and budgets: how near the posterior a run gets, and for how many evaluations.

Without DIR, the folder of the field problems, those that need it are left out.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcdar_jax as smc
from benchmarks.field import forward_forms
from benchmarks.field.__main__ import run as measure
from benchmarks.field.catalogue import Answer, Problem, catalogue, describe
from benchmarks.problems import flatten
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.models import lotka_volterra

ODE = "Lotka-Volterra"


class Case(NamedTuple):
    problem: str | None  # whose answer it has; None is a long confirmed run of the same model
    model: Callable[[], smc.Model]
    options: dict[str, Any]
    seeds: int = 20
    limits: tuple[float, float, float] = (0.1, 0.1, 0.1)  # for means in sds, sds, and log evidence


def groundwater(coarse: bool) -> smc.Model:
    from benchmarks import groundwater

    return groundwater.model(coarse)


def cases(folder: Path | None) -> dict[str, Case]:
    forward, aided = cache(lotka_volterra.forward_model), cache(lotka_volterra.model)
    scalar, loose = cache(partial(lotka_volterra.model, False)), (0.15, 0.15, 0.3)
    fine, both = (cache(partial(groundwater, coarse)) for coarse in (False, True))
    found = {
        "forward, 300": Case(ODE, forward, {"budget": 300}),
        "forward, 600": Case(ODE, forward, {"budget": 600}),
        "forward": Case(ODE, forward, {}),
        "forward, rounds of 64": Case(ODE, forward, {"round_size": 64}, 5),
        "surrogate, 300": Case(ODE, aided, {"budget": 300}),
        "scalar, 3,000": Case(ODE, scalar, {"budget": 3000}, limits=loose),
        "scalar": Case(ODE, scalar, {}, 5),
        "scalar, rounds of 64": Case(ODE, scalar, {"round_size": 64}, 3),
        **{
            f"surrogate, ratio {r}": Case(ODE, aided, {"cost_ratio": r}, 5)
            for r in (3, 30, 100, 300)
        },
        # Scattered far modes, with 0.2% of the mass, make its moments too noisy to judge by.
        **{
            f"unknown period, {name}": Case(
                None,
                cache(partial(forward_forms.unknown_period, form)),
                {},
                4,
                (np.inf, np.inf, 0.3),
            )
            for name, form in (("scalar", False), ("forward", True))
        },
        "groundwater, 1,000": Case(None, fine, {"budget": 1000}, 3, loose),
        "groundwater, coarse, 200": Case(None, both, {"budget": 200, "cost_ratio": 10}, 3, loose),
    }
    if folder is not None:
        one_comp, boehm = (
            cache(partial(f, folder)) for f in (forward_forms.one_comp_mm, forward_forms.boehm)
        )
        found["one_comp_mm, 800"] = Case("one_comp_mm", one_comp, {"budget": 800}, limits=loose)
        found["Boehm"] = Case("Boehm", boehm, {}, 10, (0.2, 0.15, 0.3))
    return found


def long_run(model: smc.Model, particles: int = 4000) -> Record:
    result = smc.sample(model, particles, 1000, progress=False)
    columns = describe(flatten(result.samples))
    return Answer(columns, result.log_evidence, result.log_evidence_se)._asdict()


def row(name: str, case: Case, runs: list[Record]) -> list[str]:
    columns = np.array([run["columns"] for run in runs])
    evidence, bars, full = (
        np.array([run[k] for run in runs]) for k in ("evidence_error", "evidence_se", "full")
    )
    errors = np.column_stack(
        [abs(columns[..., 0]).max(1), abs(columns[..., 1] - 1).max(1), abs(evidence)]
    )
    is_met, warned = (
        (errors <= case.limits).all(axis=1),
        np.array([bool(r["warnings"]) for r in runs]),
    )
    cheap = np.array([run["cheap"] for run in runs]) / case.options.get("cost_ratio", np.nan)
    return [
        name,
        "/".join(sorted({run["status"] for run in runs})),
        f"{np.median(full):,.0f} ({full.max():,})",
        "–" if np.isnan(cheap).all() else f"{np.median(full + cheap):,.0f}",
        f"{np.median([run['rounds'] for run in runs]):.0f}",
        f"{is_met.sum()} of {len(runs)}",
        *(f"{value:.2f}" for value in np.median(errors, axis=0)),
        str((abs(evidence) < 2 * bars).sum()),
        f"{warned[~is_met].sum()} of {(~is_met).sum()}; {warned[is_met].sum()}",
        f"{np.median([run['own_seconds'] for run in runs]):.0f}",
    ]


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
    flags.add_argument("folder", type=Path, nargs="?", metavar="DIR")
    flags.add_argument("--cases", nargs="+", help='by their names, or "reuse" or "outputs"')
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with each run
    known, problems = cases(options.folder), catalogue(options.folder)
    names = options.cases or (["forward, 300"] if options.quick else [*known, "reuse", "outputs"])
    if unknown := set(names) - {*known, "reuse", "outputs"}:
        flags.error(f"there is no case {min(unknown)!r}; choose from {list(known)}")
    saved, notes = Records(options, "budgets"), []

    def one(name: str, seed: int) -> Record:
        case = known[name]
        if case.problem is None:
            found = saved.get({"answer": name.split(",")[0]}, long_run, case.model())
            problem, answer = Problem(case.model), Answer(*(found[k] for k in Answer._fields))
        else:
            problem, answer = problems[case.problem], problems[case.problem].answer(case.problem)
        return measure(problem, case.model(), answer, smc.Method(), seed, **case.options)

    def rows() -> Iterator[list[str]]:
        for name in filter(known.__contains__, names):
            case, seeds = known[name], range(1 if options.quick else known[name].seeds)
            runs = [saved.get({"case": name, "seed": seed}, one, name, seed) for seed in seeds]
            events = problems[case.problem].events.items() if case.problem else ()
            for index, (label, (_, truth)) in enumerate(events):
                share = np.mean([run["events"][index] for run in runs])
                notes.append(f"{name}: P({label}) is {share:.2%} pooled, and truly {truth:.1%}.")
            yield row(name, case, runs)

    header = (
        *(
            "Case",
            "Status",
            "Evaluations: median (most)",
            "With the cheap ones",
            "Rounds",
            "Within limits",
        ),
        *(
            "Worst mean",
            "Worst sd",
            "Evidence error",
            "Within 2 bars",
            "Warned: misses; others",
            "Own seconds",
        ),
    )
    print_table("Budgets", header, rows())
    print("", *notes, sep="\n")
    if "reuse" in names:
        runs = [saved.get({"case": "reuse", "seed": seed}, reuse, seed) for seed in range(20)]
        first, again = np.array([run["learning"] for run in runs]).T
        met, agreed = (3 * again <= first).sum(), sum(abs(run["gap"]) < 2 for run in runs)
        print(
            f"Reuse: evaluations beyond one a sample fell from {np.median(first):.0f} to "
            f"{np.median(again):.0f}, and to a third or less in {met} of 20. The evidence was "
            f"within two bars of a fresh run's in {agreed}."
        )
    for size in (10_000, 100_000) if "outputs" in names else ():
        found = saved.get({"outputs": size}, in_fresh_process, many_outputs, size)
        print(
            f"{size:,} outputs: {found['full']:,} evaluations, {found['codes']} codes for each, "
            f"{found['seconds']:.0f} s and {found['bytes'] / 1e6:,.0f} MB."
        )


if __name__ == "__main__":
    main()
