"""Kill runs at random moments, resume them, and compare them with runs that were left alone.

A call that began and whose value the checkpoint never got is lost. Each resumption also calls the
function at two stored points, to see that it is the same one; those are counted apart.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.records import Record, Records, parser, print_table

KINDS, PLACES = ("scalar", "forward"), ("in process", "on workers", "on Dask")
_WORKERS, _PARTICLES, _SECONDS_A_CALL = 2, 300, 0.004
_KILLS = 102  # 17 for each case


def job(kind: str, place: str, folder: str) -> None:
    """What is killed. It prints its result."""
    import numpyro.distributions as dist

    import smcdar_jax as smc
    from smcdar_jax.run.checkpoints.saving import Checkpoint

    times = np.linspace(0, 2, 8)
    observed = 2 * np.exp(-times)

    def note(text: str) -> None:
        with open(Path(folder, "calls"), "a") as log:
            log.write(text + "\n")

    def forward(params: dict[str, Any]) -> np.ndarray:
        note("call")
        time.sleep(_SECONDS_A_CALL)
        return params["level"] * np.exp(-params["rate"] * times)

    def misfit(_: Any, output: Any) -> Any:
        return -50 * ((output - observed) ** 2).sum()

    def record(checkpoint: Checkpoint, original: Any = Checkpoint.record) -> None:
        note("checked")
        original(checkpoint)

    Checkpoint.record = record
    note("started")
    with ExitStack() as resources:
        options: dict[str, Any] = {"workers": _WORKERS} if place == "on workers" else {}
        if place == "on Dask":
            from distributed import Client

            client = Client(
                n_workers=_WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
            options["executor"] = resources.enter_context(client)
        prior = {"level": dist.LogNormal(0, 1), "rate": dist.LogNormal(0, 1)}
        if kind == "forward":
            model = smc.Model.from_forward(prior, smc.BlackBox(forward, **options), misfit)
        else:
            model = smc.Model(prior, smc.BlackBox(lambda p: misfit(p, forward(p)), **options))
        result = smc.sample(model, _PARTICLES, progress=False, checkpoint=Path(folder, "run"))
    samples = {name: draws.tolist() for name, draws in result.samples.items()}
    print(json.dumps([result.num_full_evaluations, result.log_evidence, samples]))


class Attempts:
    """One run, started as often as it takes."""

    def __init__(self, kind: str, place: str, folder: Path, cache: Path) -> None:
        folder.mkdir()
        self.log = folder / "calls"
        self.log.touch()
        script = (
            f"from benchmarks.faults.soak import job; job({kind!r}, {place!r}, {str(folder)!r})"
        )
        self.command = [sys.executable, "-c", script]
        self.environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(cache),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }

    def calls(self) -> tuple[int, int]:
        """Those that the runs made for themselves, and those that checked the function."""
        counts, is_checking = [0, 0], False
        for line in self.log.read_text().split():
            if line == "call":
                counts[is_checking] += 1
            else:
                is_checking = line == "started"
        return counts[0], counts[1]

    def kill_after(self, calls: int, seconds: float) -> bool:
        """As a batch system would, with all its workers. False if it ended first."""
        with self._start() as process:
            least = max(calls, self.calls()[0] + 1)
            while self.calls()[0] < least and process.poll() is None:
                time.sleep(0.005)
            time.sleep(seconds)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            return process.wait() == -signal.SIGKILL

    def finish(self) -> list[Any]:
        with self._start() as process:
            return json.loads(process.communicate()[0])

    def _start(self) -> subprocess.Popen[bytes]:
        pipe = subprocess.PIPE
        return subprocess.Popen(
            self.command, env=self.environment, stdout=pipe, start_new_session=True
        )


def soak(kind: str, place: str, kills: int) -> Record:
    generator = np.random.default_rng([KINDS.index(kind), PLACES.index(place)])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        whole = Attempts(kind, place, folder / "whole", folder / "cache").finish()
        broken = Attempts(kind, place, folder / "broken", folder / "cache")
        # The wait lets a kill fall in a fit or a save, as well as in a batch.
        moments = np.sort(generator.uniform(0, 0.9 * whole[0], kills)).astype(int)
        killed = sum(broken.kill_after(calls, generator.uniform(0, 0.05)) for calls in moments)
        is_equal, (made, checks) = broken.finish() == whole, broken.calls()
    lost = made - whole[0]
    return {"kills": killed, "equal": is_equal, "due": whole[0], "lost": lost, "checks": checks}


def main() -> int:
    flags = parser(__doc__)
    flags.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    options = flags.parse_args()
    records, cases = Records(options, "soak"), list(product(options.kinds, PLACES))
    kills = 1 if options.quick else _KILLS // (len(KINDS) * len(PLACES))
    found = {
        case: records.get({"case": case}, soak, *case, kills)
        for case in (cases[:1] if options.quick else cases)
    }
    header = "Model", "Calls run", "Kills", "Same result", "Evaluations", "Lost", "Checks"
    rows = (
        [
            *case,
            run["kills"],
            "yes" if run["equal"] else "NO",
            run["due"],
            run["lost"],
            run["checks"],
        ]
        for case, run in found.items()
    )
    print_table("SIGKILL at random moments", header, rows)
    return int(not all(run["equal"] for run in found.values()))


if __name__ == "__main__":
    sys.exit(main())
