"""The cases that "auto" is scored on: a problem, the form that it is given in, and the settings."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import smcdar_jax as smc
from benchmarks import targets
from benchmarks.field import cmb, forward_forms, nist, petab
from benchmarks.field.catalogue import Problem, catalogue
from benchmarks.field.verdicts import Limits
from smcdar_jax.models import lotka_volterra

ODE = "Lotka-Volterra"
TIGHT, LOOSE = Limits(0.1, 0.1, 0.1), Limits(0.2, 0.15, 0.3)

# A seed of these takes about two minutes, and they need no folder.
SMALL = (
    *(ODE, "bent tail", "narrow mode", "24 modes", "wrapped angles", "funnel", "boundary"),
    *("two signals", f"{ODE}, forward", f"{ODE}, forward, budget 300", f"{ODE}, surrogate"),
)
# A seed of any one of these takes minutes.
LONG = (
    *("2 planets, narrow", "2 planets, wide", "Sneyd", "Crauste", "Crauste, from its best fit"),
    *("Elowitz", "CMB, budget 100", "groundwater, budget 1,000", "groundwater, coarse, budget 200"),
    *("unknown period", "unknown period, forward"),
    *(*nist.THIN, "MGH17, likelihood", "Bennett5, likelihood"),
)


class Case(NamedTuple):
    problem: str
    model: Callable[[], smc.Model] | None = None  # if not the problem's own
    options: Mapping[str, Any] = {}
    limits: Limits | None = None
    start: Callable[[], Any] | None = None


def problems(folder: Path | None) -> dict[str, Problem]:
    period = partial(forward_forms.unknown_period, as_forward=False)
    return catalogue(folder) | {
        "CMB": Problem(cmb.model, 1000, reference=cmb.reference),
        "groundwater": Problem(_groundwater).judged_by_a_long_run(),
        # Scattered far modes, with 0.2% of the mass, make its moments too noisy to judge by.
        "unknown period": Problem(period, columns=lambda _: {}).judged_by_a_long_run(),
    }


def cases(folder: Path | None) -> dict[str, Case]:
    forward, aided = lotka_volterra.forward_model, lotka_volterra.model
    minor = targets.modes(small=0.03)
    found = {name: Case(name) for name in catalogue(folder)} | {
        f"{ODE}, budget 3,000": Case(ODE, None, {"budget": 3000}, LOOSE),
        f"{ODE}, surrogate": Case(ODE, aided),
        f"{ODE}, surrogate, ratio 30": Case(ODE, aided, {"cost_ratio": 30}),
        f"{ODE}, surrogate, budget 300": Case(ODE, aided, {"budget": 300}, TIGHT),
        f"{ODE}, forward": Case(ODE, forward),
        f"{ODE}, forward, rounds of 64": Case(ODE, forward, {"round_size": 64}),
        f"{ODE}, forward, budget 150": Case(ODE, forward, {"budget": 150}, LOOSE),
        f"{ODE}, forward, budget 300": Case(ODE, forward, {"budget": 300}, TIGHT),
        "minor mode, surrogate": Case(
            "minor mode", minor.with_surrogate(lambda x: 0.8 * minor.function(x + 0.05)).model
        ),
        "unknown period": Case("unknown period", limits=LOOSE),
        "unknown period, forward": Case(
            "unknown period", partial(forward_forms.unknown_period, as_forward=True), {}, LOOSE
        ),
        "groundwater, budget 1,000": Case("groundwater", None, {"budget": 1000}, LOOSE),
        "groundwater, coarse, budget 200": Case(
            "groundwater", partial(_groundwater, True), {"budget": 200, "cost_ratio": 10}, LOOSE
        ),
        "CMB, budget 100": Case("CMB", None, {"budget": 100}, LOOSE),
    }
    if folder is None:
        return found
    sloppy = Limits(0.3, 0.25, 0.5)  # their references are rough
    drug, boehm = partial(forward_forms.one_comp_mm, folder), partial(forward_forms.boehm, folder)
    short, long = ({"budget": budget, "round_size": 64} for budget in (512, 2048))
    return found | {
        "one_comp_mm, forward, budget 800": Case("one_comp_mm", drug, {"budget": 800}, LOOSE),
        "one_comp_mm, forward, budget 512, rounds of 64": Case("one_comp_mm", drug, short, LOOSE),
        "Boehm, forward": Case("Boehm", boehm),
        "Boehm, forward, budget 512, rounds of 64": Case("Boehm", boehm, short, LOOSE),
        "Boehm, forward, budget 2,048, rounds of 64": Case("Boehm", boehm, long, LOOSE),
        "Blasi, budget 1,000": Case("Blasi", None, {"budget": 1000}, LOOSE),
        "Bruno, budget 1,500": Case("Bruno", None, {"budget": 1500}, LOOSE),
        "Bruno, budget 2,048, rounds of 64": Case("Bruno", None, long, LOOSE),
        **{
            f"{name}, likelihood": Case(name, partial(nist.model, folder, name, False))
            for name in ("MGH17", "Bennett5")
        },
        "catchment, budget 600": Case("catchment", None, {"budget": 600}, LOOSE),
        "Sneyd": Case("Sneyd", limits=sloppy),
        "Crauste": Case("Crauste", limits=sloppy),
        "Crauste, from its best fit": Case(
            "Crauste", limits=sloppy, start=partial(petab.nominal, folder, "Crauste")
        ),
    }


def _groundwater(coarse: bool = False) -> smc.Model:
    from benchmarks.field import groundwater  # which needs scikit-fem

    return groundwater.model(coarse)
