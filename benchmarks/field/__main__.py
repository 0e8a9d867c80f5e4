"""Score "auto" on the field suite: other people's problems in DIR, and made-up ones.

To judge a change, give each version its own --results, and pass the other as --against.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import smcdar_jax as smc
from benchmarks.field import scores, suite
from benchmarks.field.catalogue import Answer
from benchmarks.field.scores import Runs
from benchmarks.field.verdicts import run
from benchmarks.records import Record, Records, parser, print_table


def _options() -> tuple[argparse.Namespace, list[str]]:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, nargs="?", metavar="DIR")
    flags.add_argument("--subset", choices=("small", "usual", "all"), default="usual")
    flags.add_argument("--cases", nargs="+", help="by their names, in place of a subset")
    flags.add_argument("--seeds", type=int, default=5)
    flags.add_argument("--first-seed", type=int, default=0)
    flags.add_argument("--against", type=Path, help="a folder of other results, paired by seed")
    options = flags.parse_args()
    known = list(suite.cases(options.folder))
    usual = [name for name in known if name not in suite.LONG]
    names = options.cases or {"small": suite.SMALL, "usual": usual, "all": known}[options.subset]
    if unknown := set(names) - set(known):
        flags.error(f"there is no case {min(unknown)!r}; choose from {known}")
    if options.quick:
        options.seeds, names = 1, options.cases or [f"{suite.ODE}, forward, budget 300"]
    return options, list(names)


def main() -> None:
    options, names = _options()
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with each run
    problems, cases = suite.problems(options.folder), suite.cases(options.folder)
    saved, measured = Records(options, "field"), dict[str, Runs]()
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    @cache
    def prepared(name: str) -> tuple[smc.Model, Answer]:
        case, problem = cases[name], problems[cases[name].problem]
        answer = problem.answer(case.problem)
        if problem.reference is not None:
            found = saved.get({"answer": case.problem}, lambda: problem.reference()._asdict())
            answer = Answer(*(found[field] for field in Answer._fields))
        return (case.model or problem.model)(), answer

    def measure(name: str, seed: int) -> Record:
        case = cases[name]
        start = case.start and case.start()
        return run(problems[case.problem], *prepared(name), seed, start=start, **case.options)

    def rows() -> Iterator[list[str]]:
        for name in names:
            records = {s: saved.get({"case": name, "seed": s}, measure, name, s) for s in seeds}
            measured[name] = Runs(problems[cases[name].problem], cases[name].limits, records)
            yield scores.row(name, measured[name])

    print_table('"auto" on the field suite', scores.HEADER, rows())
    print("", *scores.notes(measured), "", scores.score(measured), sep="\n")
    if options.against is not None:
        other = Records(argparse.Namespace(results=options.against, quick=False), "field")
        theirs = {
            name: runs._replace(
                records={s: r for s in seeds if (r := other.find({"case": name, "seed": s}))}
            )
            for name, runs in measured.items()
        }
        print("", *scores.comparison(measured, theirs), sep="\n")


if __name__ == "__main__":
    main()
