"""Each rule of "auto" taken out in turn, on cases of the field suite that should need it.

Without DIR, the folder of the field problems, the cases that need it are left out.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from scipy import stats

import smcdar_jax as smc
from benchmarks.field import suite
from benchmarks.field.scores import Runs
from benchmarks.field.verdicts import run
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.auto.confirm import probes, witnesses
from smcdar_jax.auto.find.decisions import Decisions
from smcdar_jax.auto.learn import learner, loop, output_fits, trainers
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core import circle
from smcdar_jax.emulation import ladder
from smcdar_jax.emulation.emulator import Quadratic

HEADER = ("Rule", "Case", "Right", "Without it: right", "Silently wrong", "Evaluations, as a ratio")
_MAX_EVALUATIONS = 40_000
_take_in = learner.Learner.take_in


class Rule(NamedTuple):
    cases: tuple[str, ...]
    owner: Any  # whose attribute of this name is replaced, to take the rule out
    name: str
    replacement: Any


def _keep_false_peak(self: learner.Learner, fit: learner.Fit, weights: Weights) -> None:
    _take_in(self, fit, weights)
    self.state.explorers, self.state.mixture = learner.Explorers.of(fit), fit.proposal.mixture


def _no_wall(points: Any, _: Any) -> Quadratic:
    return Quadratic.flat(0.0, points.shape[1])


TAILS, FORWARD = ("bent tail", "gp_pois_regr"), f"{suite.ODE}, forward, budget 300"
RIDGES = ("MGH17, likelihood", "Bennett5, likelihood")
RULES = {
    "walls": Rule(("boundary",), ladder, "fit_wall", _no_wall),
    "the Gaussian process": Rule(
        ("bent tail", "one_comp_mm"), ladder, "fit_process", lambda *_: None
    ),
    "the network": Rule(("funnel", "gp_pois_regr"), ladder, "_NETWORK_SIZE", math.inf),
    "a region for each mode": Rule(
        ("24 modes", "minor mode"), learner, "split_into_modes", lambda *given: [given[-1]]
    ),
    "the frontier": Rule(
        (*TAILS, "one_comp_mm"), loop, "frontier", lambda *given: given[2].position[:0]
    ),
    "undoing a false peak": Rule(
        ("bent tail", "funnel"), learner.Learner, "take_in", _keep_false_peak
    ),
    "predicted tests": Rule((FORWARD, "Boehm, forward"), trainers, "_SURE_PASS", math.inf),
    "moving seams": Rule(("wrapped angles",), circle, "_INERTIA", math.inf),
    "first climbs": Rule(("narrow mode", "Bruno"), Decisions, "before_tempering", lambda _: None),
    "following up surprises": Rule(
        ("24 modes", "two signals"), witnesses, "follow_up", lambda _: -math.inf
    ),
    "probes": Rule((*TAILS, "one_comp_mm"), witnesses, "_MOST_PUSHES", 0),
    "relabelling": Rule(("24 modes", "two signals"), probes, "_RELABELLED", 0),
    "the outputs' network": Rule(("Rahman",), trainers, "_NETWORK_TOLERANCE", math.inf),
    "lifted steps": Rule(("MGH17", "Bennett5"), output_fits, "_STRAIGHT", 1e100),
    "the shear": Rule(RIDGES, learner, "shear_of", lambda *_: None),
    "steps beyond a ridge's ends": Rule(RIDGES, witnesses, "climb_beyond_ends", lambda *_: None),
    "climbs to witnesses": Rule(("Rahman",), witnesses, "_FLAWLESS", 0.0),
}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, nargs="?", metavar="DIR")
    flags.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    flags.add_argument("--seeds", type=int, default=3)
    flags.add_argument("--first-seed", type=int, default=0)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    problems, cases = suite.problems(options.folder), suite.cases(options.folder)
    saved = Records(options, "field")  # so the runs with every rule are those of the score
    seeds = range(options.first_seed, options.first_seed + (1 if options.quick else options.seeds))

    @cache
    def model(name: str) -> smc.Model:
        return (cases[name].model or problems[cases[name].problem].model)()

    def measure(name: str, rule: Rule | None, seed: int) -> Record:
        case, problem = cases[name], problems[cases[name].problem]
        limit = {} if rule is None else {"max_evaluations": _MAX_EVALUATIONS}
        with nullcontext() if rule is None else mock.patch.object(*rule[1:]):
            return run(
                problem, model(name), problem.answer(case.problem), seed, **case.options, **limit
            )

    def runs(name: str, without: str | None) -> Runs:
        key, rule = {"case": name} | ({"without": without} if without else {}), RULES.get(without)
        records = {
            seed: saved.get(key | {"seed": seed}, measure, name, rule, seed) for seed in seeds
        }
        return Runs(problems[cases[name].problem], cases[name].limits, records)

    def rows() -> Iterator[list[str]]:
        for label in ["predicted tests"] if options.quick else options.rules:
            for name in filter(cases.__contains__, RULES[label].cases):
                whole, cut = runs(name, None), runs(name, label)
                ratio = stats.gmean(cut.column("full")) / stats.gmean(whole.column("full"))
                right = (f"{each.num_right} of {len(seeds)}" for each in (whole, cut))
                yield [label, name, *right, str(cut.num_silently_wrong), f"{ratio:.2f}"]

    print_table(f"Ablation, with runs stopped at {_MAX_EVALUATIONS:,} evaluations", HEADER, rows())


if __name__ == "__main__":
    main()
