"""Running a program so that nothing that it starts outlives it, or this process.

Its processes are known by their session, or by a mark in their environment if they leave that. A
shell waits beside it on a pipe, and runs this file to kill them if this process dies first.
"""

import math
import os
import shutil
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

STDOUT, STDERR = "smcdar-stdout.txt", "smcdar-stderr.txt"
WATCHER = ["/bin/sh", "-c", 'read leader; read never; exec "$@" "$leader"', "smcdar-watcher"]
_LAST_WAIT = 3.0  # seconds, for killed processes to let go of the folder
_EXEC_WAIT = 0.1  # seconds, for which a process that is starting may show no environment
_LOOK = 0.1  # seconds between looks at whether the call is still wanted


def run(arguments: list[str], folder: Path, timeout: float | None) -> str | None:
    """What went wrong, if anything."""
    mark, others = f"SMCDAR_CALL_{uuid.uuid4().hex}", set(psutil.pids())
    with (
        _watched(mark, folder) as line,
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
            line.write(b"%d\n" % process.pid)
            return _wait(process, folder, timeout)
        except OSError as error:
            return f"could not be started ({error.strerror})"
        finally:
            _kill_all(mark, process.pid if process else None, others)
            if process:
                process.kill()
                process.wait()


def _wait(process: "subprocess.Popen[bytes]", folder: Path, timeout: float | None) -> str | None:
    """A run that stops takes its folders away, which reaches the calls on any executor."""
    end, has_ended = time.monotonic() + (timeout or math.inf), threading.Event()

    def wait() -> None:
        process.wait()
        has_ended.set()

    threading.Thread(target=wait, daemon=True).start()  # Popen's own timeout polls, and is late
    while not has_ended.wait(_LOOK):
        if time.monotonic() > end:
            return f"did not end within timeout={timeout:g} s"
        if not folder.exists():
            return "lost its folder"
    code = process.returncode
    if not code:
        return None
    return f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"


@contextmanager
def _watched(mark: str, folder: Path) -> Iterator[Any]:
    """The line to the watcher, which takes the program's id."""
    if os.name != "posix":
        with open(os.devnull, "wb") as nowhere:
            yield nowhere
        return
    with subprocess.Popen(
        [*WATCHER, sys.executable, "-P", __file__, mark, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    ) as watcher:
        yield watcher.stdin
        watcher.kill()  # not after an interrupt, which may have cut our own killing short


def _kill_all(mark: str, leader: int | None, others: set[int]) -> None:
    """Look again until there is no new process, since one may fork as it is killed."""
    began, waited = time.monotonic(), 0.0
    while waited < _LAST_WAIT:
        unknown = set(psutil.pids()) - others
        if not unknown:
            return
        for pid in unknown:
            try:
                if not _kill_if_ours(psutil.Process(pid), mark, leader, waited):
                    others.add(pid)
            except (psutil.Error, OSError):  # it has gone, or is another user's
                others.add(pid)
        if unknown - others:
            time.sleep(0.002)
        waited = time.monotonic() - began


def _kill_if_ours(process: psutil.Process, mark: str, leader: int | None, waited: float) -> bool:
    """Whether it needs another look."""
    session = os.getsid(process.pid) if os.name == "posix" else process.pid
    if not session or process.status() == psutil.STATUS_ZOMBIE:  # the kernel's have no session
        return False
    if session != leader:
        environment = process.environ()
        if mark not in environment:
            return not environment and waited < _EXEC_WAIT
    for member in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):
            member.kill()
    return True


if __name__ == "__main__":
    _kill_all(sys.argv[1], int(sys.argv[3]) if sys.argv[3] else None, set())
    shutil.rmtree(sys.argv[2], ignore_errors=True)
