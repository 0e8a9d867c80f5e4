"""Killing all that a worker or a program started, even when this process is killed first.

A family is known by its leaders' sessions, or by a mark in the environment of those that leave
them. A watcher waits on a pipe, and runs this file if this process dies. A thread in each worker
could not do that: compiled code that hangs may hold the interpreter's lock.
"""

import os
import shutil
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_MARK = "SMCDAR_FAMILY_"
# A shell does the waiting where there is one, since it starts much faster than Python.
_SCRIPT = 'trap "" TERM; while read line; do last=$line; done; echo "$last" | "$@"'
_SHELL = ["/bin/sh", "-c", _SCRIPT, "smcdar-watcher"] if os.name == "posix" else []
_LAST_WAIT = 3.0  # seconds, for killed processes to let go of their files
_EXEC_WAIT = 0.1  # seconds, for which a process that is starting may show no environment


def new_mark() -> str:
    """The name of a variable, for a leader's environment."""
    return _MARK + uuid.uuid4().hex


@contextmanager
def watched(mark: str, *folders: Path) -> Iterator[Callable[[Collection[int]], None]]:
    """Yields a way to tell the watcher the leaders' ids. After the kill, it removes `folders`."""
    with subprocess.Popen(
        [*_SHELL, sys.executable, "-P", __file__, mark, *folders],
        env={name: value for name, value in os.environ.items() if not name.startswith(_MARK)},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    ) as watcher:

        def tell(leaders: Collection[int]) -> None:
            assert watcher.stdin is not None
            with suppress(OSError):  # someone has killed it, which need not end the run
                watcher.stdin.write(" ".join(map(str, leaders)).encode() + b"\n")

        yield tell
        watcher.kill()  # not after an interrupt, which may have cut our own killing short


def kill_family(mark: str, leaders: Collection[int], strangers: Collection[int] = ()) -> None:
    """Look again until there is no new process, since one may fork as it is killed."""
    began, waited, others = time.monotonic(), 0.0, set(strangers)
    while waited < _LAST_WAIT:
        unknown = set(psutil.pids()) - others
        if not unknown:
            return
        # Leaders first, or one might report the death of its program as a failed call.
        for pid in sorted(unknown, key=lambda pid: pid not in leaders):
            try:
                if not _kill_if_ours(psutil.Process(pid), mark, leaders, waited):
                    others.add(pid)
            except (psutil.Error, OSError):  # it has gone, or is another user's
                others.add(pid)
        if unknown - others:
            time.sleep(0.002)
        waited = time.monotonic() - began


def kill(processes: list[psutil.Process]) -> None:
    """All but watchers, which have families of their own to end."""
    for process in [each for each in processes if not _is_watcher(each)]:
        with suppress(psutil.Error):
            process.kill()


def _is_watcher(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return __file__ in process.cmdline()
    return False


def _kill_if_ours(
    process: psutil.Process, mark: str, leaders: Collection[int], waited: float
) -> bool:
    """Whether it needs another look."""
    session = os.getsid(process.pid) if os.name == "posix" else process.pid
    has_ended = process.status() == psutil.STATUS_ZOMBIE and process.num_threads() < 2
    if has_ended or not session:  # the kernel's have no session
        return False
    if session not in leaders:
        environment = process.environ()
        if mark not in environment:
            return not environment and waited < _EXEC_WAIT
    kill([process, *process.children(recursive=True)])
    return True


if __name__ == "__main__":
    kill_family(sys.argv[1], [int(pid) for pid in ["", *sys.stdin][-1].split()])
    for folder in sys.argv[2:]:
        shutil.rmtree(folder, ignore_errors=True)
