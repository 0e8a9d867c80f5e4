"""The evaluator of a `BlackBox`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smcdar_jax.errors import LikelihoodError, ModelError
from smcdar_jax.evaluation.blackbox import BlackBox
from smcdar_jax.evaluation.evaluator import OnValues
from smcdar_jax.evaluation.pools import BorrowedPool, LocalPool, Pool
from smcdar_jax.evaluation.scheduler import Scheduler
from smcdar_jax.evaluation.worker import Batch, Failure, Job, Outcome

_PIECES = {"likelihood": 32, "surrogate": 256}  # points in a call of a vectorized function


class BlackBoxEvaluator:
    traced = None
    differentiable = False

    def __init__(
        self,
        box: BlackBox,
        decode: Callable[[np.ndarray], Batch],
        data: Any,
        *,
        role: str,
        reject_errors: bool = False,
    ) -> None:
        self._decode, self._reject_errors = decode, reject_errors
        self._name = "log-likelihood" if role == "likelihood" else role
        self._width = 1 if role == "likelihood" else None  # learnt from the first finite value
        self.first_failure: str | None = None
        job = Job(box.fn, data, box.vectorized)
        self._pool: Pool | None = None
        if box.executor is not None:
            self._pool = BorrowedPool(job, box.executor, box.timeout)
        elif box.workers > 1 or box.timeout is not None:
            self._pool = LocalPool(job, box.workers, box.timeout)
        piece = _PIECES[role] if box.vectorized else None
        self._scheduler = Scheduler(job, self._pool, piece, alone=box.timeout is not None)

    def __call__(self, positions: np.ndarray, on_values: OnValues | None = None) -> np.ndarray:
        batch, arrived = self._decode(positions), {}
        for rows, outcomes in self._scheduler.run(batch, len(positions)):
            failed = np.array([isinstance(outcome, Failure) for outcome in outcomes])
            values = [self._row(outcome) for outcome in outcomes]
            # Good values are reported before a failure raises, so that a checkpoint has them.
            kept = np.flatnonzero(~failed | self._can_reject(outcomes))
            if on_values is not None and len(kept):
                on_values(
                    np.array(rows)[kept], self._stack([values[i] for i in kept]), failed[kept]
                )
            if failed.any():
                self._fail(batch, rows[failed.argmax()], outcomes[failed.argmax()])
            arrived.update(zip(rows, values, strict=True))
        return self._stack([arrived[row] for row in range(len(positions))])

    def cost(self, count: int) -> int:
        return count

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()

    def _can_reject(self, outcomes: list[Outcome]) -> bool:
        return self._reject_errors and not any(
            isinstance(outcome, Failure) and outcome.is_misuse for outcome in outcomes
        )

    def _row(self, outcome: Outcome) -> np.ndarray:
        if isinstance(outcome, Failure):
            return np.array([-np.inf])
        if outcome.size == self._width or (outcome.size == 1 and not np.isfinite(outcome).all()):
            return outcome.ravel()
        if self._width is None and outcome.size:
            self._width = outcome.size
            return outcome.ravel()
        expected = (
            "one number: sum it" if self._width == 1 else f"{self._width} components, as before"
        )
        raise ModelError(
            f"The {self._name} returned shape {outcome.shape} for one point. It must return {expected}."
        )

    def _stack(self, rows: list[np.ndarray]) -> np.ndarray:
        width = self._width or 1
        return np.array([row if len(row) == width else np.repeat(row, width) for row in rows])

    def _fail(self, batch: Batch, row: int, failure: Any) -> None:
        where = ", ".join(f"{name}={column[row].tolist()}" for name, column in batch.items())
        message = f"At {where}, the {self._name} {failure.reason}"
        if failure.is_misuse:
            raise ModelError(message + ".")
        if not self._reject_errors:
            raise LikelihoodError(
                f'{message}\nMend the function, or pass on_error="reject" to treat such points as '
                "impossible."
            )
        self.first_failure = self.first_failure or message
