"""Error against full evaluations, one panel a problem."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.peers.samplers import SAMPLERS
from benchmarks.peers.table import Summaries

_PEER_MARKERS = "sD^vPX"


def save_plot(summaries: Summaries, path: Path) -> None:
    figure = Figure(figsize=(2.5 + 4.5 * len(summaries), 4.2), layout="constrained")
    panels = figure.subplots(1, len(summaries), squeeze=False)[0]
    handles = {}
    for panel, (problem, found) in zip(panels, summaries.items(), strict=True):
        for name, summary in found.items():
            index = list(SAMPLERS).index(name)
            marker = "o" if SAMPLERS[name].is_ours else _PEER_MARKERS[index % len(_PEER_MARKERS)]
            (handles[SAMPLERS[name].label],) = panel.loglog(
                summary.evaluations, summary.ess**-0.5, marker, color=f"C{index}", markersize=9
            )
        panel.set(title=problem, xlabel="Full evaluations a run (with gradients, for NUTS)")
        panel.margins(0.15)
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.grid(which="both", alpha=0.25)
    panels[0].set_ylabel("RMS error of the means, in posterior sds")
    figure.legend(handles.values(), handles.keys(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=150)
