"""Arrays that cross between host and device in a stage of "mh", however many cycles it has."""

from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import smcdar_jax as smc
from benchmarks.records import parser, print_table
from smcdar_jax.models import regression
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request
from smcdar_jax.run.stage_loop import run_stages


class Transfers(NamedTuple):
    cycles: int
    sent: int
    fetched: int


def count_transfers(model: smc.Model, method: smc.Method, particles: int) -> Transfers:
    """Of the second stage. The guard refuses any array that is sent without being counted."""
    sent, fetched, device_put = [], [], jax.device_put

    def put(tree: Any, *others: Any) -> Any:
        sent.extend(leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))
        return device_put(tree, *others)

    # A CPU shares its memory with the host, so the guard does not see what is fetched.
    def counting(fetch: Any) -> Any:
        def counted(tree: Any, *others: Any, **options: Any) -> Any:
            fetched.extend(leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
            return fetch(tree, *others, **options)

        return counted

    with jax.enable_x64(True), open_run(model, Request(method, particles, 0), print) as run:
        stages = run_stages(run)
        next(stages)
        with (
            jax.transfer_guard("disallow"),
            mock.patch.multiple(jax, device_put=put, device_get=counting(jax.device_get)),
            mock.patch.object(np, "asarray", counting(np.asarray)),
        ):
            return Transfers(next(stages).num_cycles, len(sent), len(set(map(id, fetched))))


def main() -> None:
    thresholds = (2.0,) if parser(__doc__).parse_args().quick else (2.0, 10.0, 50.0)
    methods = (smc.Method.preset("mh", jump_threshold=threshold) for threshold in thresholds)
    rows = (count_transfers(regression.model("student"), method, 2000) for method in methods)
    print_table("A stage on the Student regression", ["Cycles", "Arrays sent", "Fetched"], rows)


if __name__ == "__main__":
    main()
