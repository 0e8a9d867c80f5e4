"""Running a program so that nothing that it starts outlives it, or this process."""

import math
import os
import subprocess
import time
from concurrent.futures import wait
from pathlib import Path

import psutil

from smcdar_jax.evaluation.workers.background import in_background
from smcdar_jax.evaluation.workers.family import kill_family, new_mark, watched

STDOUT, STDERR = "smcdar-stdout.txt", "smcdar-stderr.txt"
_LOOK = 0.1  # seconds between looks at whether the call is still wanted


def run(arguments: list[str], folder: Path, timeout: float | None) -> str | None:
    """What went wrong, if anything."""
    mark, strangers = new_mark(), psutil.pids()
    with (
        watched(mark, folder) as tell_watcher,
        (folder / STDOUT).open("wb") as out,
        (folder / STDERR).open("wb") as errors,
    ):
        process = None
        try:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env=os.environ | {mark: "1"},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                start_new_session=True,
            )
            tell_watcher([process.pid])
            return _wait(process, folder, timeout)
        except OSError as error:
            return f"could not be started ({error.strerror})"
        finally:
            kill_family(mark, [process.pid] if process else [], strangers)
            if process:
                process.kill()
                process.wait()


def _wait(process: "subprocess.Popen[bytes]", folder: Path, timeout: float | None) -> str | None:
    """A run that stops takes its folders away, which reaches the calls on any executor."""
    end = time.monotonic() + (timeout or math.inf)
    ending = in_background(process.wait)  # Popen's own timeout polls, and is late
    while not wait([ending], _LOOK).done:
        if time.monotonic() > end:
            return f"did not end within timeout={timeout:g} s"
        if not folder.exists():
            return "lost its folder"
    code = process.returncode
    if not code:
        return None
    return f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"
