"""The figures of each sampler, and the ratios between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.peers.samplers import SAMPLERS
from benchmarks.records import Record, print_table

_NOTES = """
Measured ESS is one over the mean squared error of the posterior means, in posterior sds. From one
seed it is good only to a factor of about 3, and so are the ratios that use it. "auto" balances its
draws to make that error small. Energy ESS scores the whole shape: it is the number of independent
draws that would be as near the posterior in energy distance.
Cold is the first run, with compilation and without imports. Warm is the mean of the later runs;
where only the likelihood is compiled, a lone run serves as both. An evaluation of NUTS includes a
gradient. Peak memory includes imports.
To ESS 1,000, nautilus and pocoMC are counted by their own ESS, and we are charged a whole run."""


@dataclass(frozen=True)
class Summary:
    """One sampler on one problem. NaN stands for what it does not give."""

    seeds: int
    evaluations: float
    ess: float
    energy_ess: float
    reported_ess: float
    evaluations_to_1000: float
    evidence_error: float
    cold: float
    warm: float
    own_cold: float
    own_warm: float
    peak_bytes: int
    warned: int

    @property
    def seconds_a_sample(self) -> float:
        return self.warm / self.ess


Summaries = dict[str, dict[str, Summary]]  # by problem, then by sampler


def summarise(name: str, record: Record) -> Summary:
    runs = record["runs"]
    warm = runs[1:] or ([] if SAMPLERS[name].compiles else runs)

    def column(key: str, chosen: list[Record] = runs) -> np.ndarray:
        return np.array([run.get(key) for run in chosen] or [None], dtype=float)

    ess, evaluations = 1 / np.mean(column("standard_errors") ** 2), column("evaluations").mean()
    to_1000 = column("evaluations_to_1000").mean()
    return Summary(
        seeds=len(runs),
        evaluations=evaluations,
        ess=ess,
        energy_ess=1 / column("energy_distance").mean(),
        reported_ess=column("reported_ess").mean(),
        evaluations_to_1000=evaluations if np.isnan(to_1000) and ess >= 1000 else to_1000,
        evidence_error=np.sqrt(np.mean(column("evidence_error") ** 2)),
        cold=runs[0]["seconds"],
        warm=column("seconds", warm).mean(),
        own_cold=column("own_seconds")[0],
        own_warm=column("own_seconds", warm).mean(),
        peak_bytes=record["peak_bytes"],
        warned=int(np.nansum(column("warned"))),
    )


def print_tables(summaries: Summaries) -> None:
    header = (
        *("Sampler", "Seeds", "Full evaluations", "Measured ESS", "Energy ESS", "Own ESS"),
        *(
            "Evidence RMS error",
            "Cold, s",
            "Warm, s",
            "Peak memory, MB",
            "Warm ms per effective sample",
        ),
    )
    for problem, found in summaries.items():
        print_table(problem, header, (_row(name, summary) for name, summary in found.items()))
    rows = [_verdict(*measure) for measure in _measures(summaries)]
    if rows:
        print_table("Targets", ("Measure", "Found", "Target", "Met"), rows)
    print(_NOTES)


def _row(name: str, summary: Summary) -> tuple[str, ...]:
    return (
        SAMPLERS[name].label,
        f"{summary.seeds}" + (f" ({summary.warned} warned)" if summary.warned else ""),
        _text(summary.evaluations, ",.0f"),
        *(_text(v, ",.0f") for v in (summary.ess, summary.energy_ess, summary.reported_ess)),
        _text(summary.evidence_error, ".3f"),
        *(_text(seconds, ".2f") for seconds in (summary.cold, summary.warm)),
        _text(summary.peak_bytes / 1e6, ",.0f"),
        _text(1000 * summary.seconds_a_sample, ",.3f"),
    )


def _measures(summaries: Summaries) -> Iterator[tuple[str, float, str, float]]:
    """Each target whose samplers both ran: its name, the value, and the sense and size of bound."""
    student, ode = summaries.get("student", {}), summaries.get("lotka_volterra", {})
    for name in ("blackjax", "blackjax-waste-free"):
        if "mh" in student and name in student:
            ours, peer, label = student["mh"], student[name], SAMPLERS[name].label
            speed = peer.seconds_a_sample / ours.seconds_a_sample
            yield f'student, "mh": warm speed over {label}', speed, "at least", 1.5
            yield f'student, "mh": cold time over {label}', ours.cold / peer.cold, "at most", 1.5
    bounds = {"blackjax": 30, "blackjax-waste-free": 30, "nautilus": 10, "pocomc": 10}
    for name, bound in bounds.items():
        if "auto" in ode and name in ode:
            speed = ode[name].seconds_a_sample / ode["auto"].seconds_a_sample
            title = f'lotka_volterra, "auto": warm speed over {SAMPLERS[name].label}'
            yield title, speed, "at least", bound
    for problem, found in summaries.items():
        if "auto" not in found:
            continue
        ours, title = found["auto"], f'{problem}, "auto":'
        for name in ("nautilus", "pocomc"):
            if name in found:
                share = ours.evaluations_to_1000 / found[name].evaluations_to_1000
                label = SAMPLERS[name].label
                yield f"{title} evaluations to ESS 1,000 over {label}", share, "at most", 0.25
        yield f"{title} own seconds, warm", ours.own_warm, "at most", 2
        yield f"{title} own seconds, cold", ours.own_cold, "at most", 15


def _verdict(title: str, value: float, sense: str, bound: float) -> tuple[str, ...]:
    met = value >= bound if sense == "at least" else value <= bound
    answer = "not shown" if np.isnan(value) else "yes" if met else "no"
    return title, _text(value, ",.2f"), f"{sense} {bound}", answer


def _text(value: float, style: str) -> str:
    return "–" if np.isnan(value) else format(value, style)
