"""Run this sampler and its peers on the same problems, and print the tables.

`sh benchmarks/peers/install.sh` installs the peers; one that is missing is skipped. A saved result
is used again until its settings, the peer's version or, for our rows, our source changes.
"""

import argparse
import sys
import traceback

from benchmarks import problems
from benchmarks.peers import runner
from benchmarks.peers.energy import reference_for
from benchmarks.peers.plot import save_plot
from benchmarks.peers.samplers import PROBLEMS, SAMPLERS
from benchmarks.peers.table import Summaries, print_tables, summarise
from benchmarks.records import Records, parser


def _options() -> argparse.Namespace:
    flags = parser(__doc__)
    flags.add_argument("--samplers", nargs="+", choices=SAMPLERS, help="default: all")
    flags.add_argument("--problems", nargs="+", choices=PROBLEMS, help="default: all")
    flags.add_argument("--seeds", type=int, help="seeds for our sampler, BlackJAX and NUTS")
    flags.add_argument("--slow-seeds", type=int, help="seeds for nautilus, pocoMC and tinyDA")
    options = flags.parse_args()
    if any(count is not None and count < 1 for count in (options.seeds, options.slow_seeds)):
        flags.error("a number of seeds must be at least 1")
    options.samplers = options.samplers or (["mh", "nuts"] if options.quick else list(SAMPLERS))
    options.problems = options.problems or (["student"] if options.quick else list(PROBLEMS))
    options.seeds = options.seeds or (2 if options.quick else None)
    return options


def main() -> int:
    options = _options()
    records, failed = Records(options, "peers"), False
    summaries: Summaries = {}
    for name in options.samplers:
        sampler = SAMPLERS[name]
        version = runner.version(sampler)
        if version is None:
            print(f"Skipped {sampler.label}: {sampler.distribution} is not installed.")
            continue
        for problem in options.problems:
            chosen = options.seeds if sampler.compiles else options.slow_seeds
            seeds = chosen or sampler.seeds[PROBLEMS.index(problem)]
            settings = sampler.settings_for(problem, options.quick)
            key = {"sampler": name, "version": version, "problem": problem, "seeds": seeds}
            reference = reference_for(problems.get(problem), records, options.quick)
            arguments = sampler, problems.get(problem), reference, settings, seeds
            try:
                record = records.get(key | settings, runner.measure, *arguments)
            except Exception as error:  # one sampler's fault should not cost the others' results
                traceback.print_exc()
                print(f"{sampler.label} failed on {problem}: {error!r}")
                failed = True
            else:
                summaries.setdefault(problem, {})[name] = summarise(name, record)
    if summaries:
        print_tables(summaries)
        save_plot(summaries, records.folder / "peers.png")
        print(f"\nPlot: {records.folder / 'peers.png'}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
