"""What the scheduler needs from a place that runs tasks, and the simplest one: this thread."""

from typing import NamedTuple, Protocol

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.workers.job import Batch, Job, Reply

POLL_SECONDS = 0.05


class Task(NamedTuple):
    rows: range
    batch: Batch
    seconds: float  # after which the rows not yet begun come back

    @property
    def arguments(self) -> tuple[Batch, int, float]:
        return self.batch, len(self.rows), self.seconds


class Crash(NamedTuple):
    """A worker died while it held the task."""

    reason: str


Finished = tuple[Task, Reply | Crash]  # an empty reply means that the task never began


class Pool(Protocol):
    size: int  # the calls that can run at once
    is_remote: bool  # a task's journey takes milliseconds
    shares_workers: bool  # a crash may be the fault of another task

    def has_room(self) -> bool: ...

    def submit(self, task: Task) -> None: ...

    def wait(self, demand: int) -> list[Finished]:
        """Tasks that finish within a short while. `demand` tasks are waiting for room."""
        ...

    def close(self) -> None:
        """Abandon the tasks under way, and release what was started. It may be used again."""
        ...


class InlinePool:
    size, is_remote, shares_workers = 1, False, False

    def __init__(self, job: Job) -> None:
        self._job = job
        self._tasks: list[Task] = []

    def has_room(self) -> bool:
        return not self._tasks

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def wait(self, demand: int) -> list[Finished]:
        task = self._tasks.pop()
        return [(task, self._job.run(*task.arguments))]

    def close(self) -> None:
        self._tasks.clear()


def pickled(job: Job) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ModelError(
            f"The BlackBox's function and data cannot be sent to workers: {error}. Open files, "
            "locks and connections inside the function, or pass a ThreadPoolExecutor as executor."
        ) from error
