"""Run every benchmark in its quick mode, which checks the command and measures nothing."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

BENCHMARKS = (
    "paper.arfima_study",
    "paper.simulation_study",
    "speed.scaling",
    "peers",
    "speed.workers",
    "speed.studies",
    "speed.many_data_sets",
    "faults.soak",
    "speed.transfers",
    "accuracy.auto_accuracy",
    "accuracy.robustness",
    "field",
    "gradients",
    "speed.forward_models",
    "peers.curves",
    "accuracy.many_parameters",
    "field.ablation",
    "accuracy.rank_calibration",
    "accuracy.tail_bias",
    "speed.arfima_likelihood",
)


def passes(name: str, *arguments: str) -> bool:
    command = [sys.executable, "-m", f"benchmarks.{name}", "--quick", *arguments]
    process = subprocess.run(command, capture_output=True, text=True)
    print(f"{name}: {'failed' if process.returncode else 'ok'}", flush=True)
    if process.returncode:
        print(process.stdout, process.stderr, sep="\n")
    return not process.returncode


def main() -> int:
    # A new folder, so that no saved result stands in for a run.
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as threads:
        runs = [threads.submit(passes, name, "--results", folder) for name in BENCHMARKS]
        runs.append(threads.submit(passes, "references", "lotka_volterra"))
        return int(not all([run.result() for run in runs]))


if __name__ == "__main__":
    sys.exit(main())
