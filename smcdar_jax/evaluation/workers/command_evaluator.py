"""The evaluator of a `Command`, which judges each run by the others before its folder goes."""

import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from smcdar_jax.evaluation.evaluator import OnValues
from smcdar_jax.evaluation.returns import Role
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.evaluation.workers.call import RETRIES, Call, Receipted
from smcdar_jax.evaluation.workers.evaluator import BlackBoxEvaluator, is_bare
from smcdar_jax.evaluation.workers.job import Batch, Failure, Receipt
from smcdar_jax.evaluation.workers.leftovers import ADVICE
from smcdar_jax.evaluation.workers.scheduler import Arrival
from smcdar_jax.evaluation.workers.shapes import Critic, Shape, Shapes

_JURY = 8  # the first runs, which settle the shape where the misfit cannot


class CommandEvaluator(BlackBoxEvaluator):
    """A run whose outputs are misshapen, or rest on an old file, is a failed call."""

    def __init__(
        self,
        box: BlackBox,
        decode: Callable[[np.ndarray], Batch],
        critic: Critic | None,
        *,
        role: Role,
        **options: Any,
    ) -> None:
        assert isinstance(box.fn, Call)
        self._call = box.fn
        scratch = self._call.scratch or tempfile.gettempdir()
        self._home = Path(scratch, f"smcdar-runs-{uuid.uuid4().hex[:12]}")
        receipted = box.calling(Receipted(self._call, self._home, role))
        super().__init__(receipted, decode, None, role=role, one_by_one=True, **options)
        self._shapes = Shapes(critic)
        self._shape: Shape | None = None
        self._held: dict[int, tuple[Receipt, Shape]] = {}  # by row, until the shape is settled
        self._again: dict[int, int] = {}  # the rows to run, with the retries that each has left
        self._unusable: list[Arrival] = []  # the batch's first run whose outputs were refused
        self._replaced: set[Path] = set()  # files of the folder that some run wrote
        self._trusted: dict[Path, int] = {}  # and those that good runs took for inputs, with dates

    def __call__(self, positions: np.ndarray, on_values: OnValues | None = None) -> np.ndarray:
        self._home.mkdir(0o700, exist_ok=True)
        try:
            return super().__call__(positions, on_values)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        super().close()
        self._held.clear()
        if self._home.exists():  # moved first, so that no call under way can add to it
            shutil.rmtree(self._home.rename(self._home.with_suffix(".gone")), ignore_errors=True)

    def _arrivals(self, batch: Batch, positions: np.ndarray) -> Iterator[list[Arrival]]:
        self._again = dict.fromkeys(range(len(positions)), self._call.retries)
        self._unusable = []
        try:
            while self._again:
                rows, retries = list(self._again), np.array(list(self._again.values()))
                self._again = {}
                part = {name: column[rows] for name, column in batch.items()} | {RETRIES: retries}
                for arrivals in self._scheduler.run(part, len(rows)):
                    judged = []
                    for at, outcome in arrivals:
                        row = rows[at.start]
                        judged += self._arrive(row, outcome, positions[row])
                    is_fatal = not self._reject_errors and any(_fails(each) for _, each in judged)
                    if self._shapes.is_certain or len(self._held) >= _JURY or is_fatal:
                        judged += self._settle()
                    yield judged
                yield self._settle()
        except (Exception, KeyboardInterrupt, SystemExit):
            yield [arrival for arrival in self._settle() if not _fails(arrival[1])]  # paid for
            raise
        if self._shape is None:  # then the fault is in `read` or the misfit
            yield self._unusable

    def _arrive(self, row: int, outcome: Any, position: np.ndarray) -> list[Arrival]:
        if not isinstance(outcome, Receipt):
            if ADVICE in outcome.reason:  # an input that looks like an old output fails every run
                self._note_unusable(row, outcome)
            return [(range(row, row + 1), outcome)]
        self._replaced |= outcome.replaced
        for name, date in outcome.trusted.items():
            if self._trusted.get(name, date) != date:
                fault = (
                    f"read {name}, which has been changed in folder= since earlier runs read it. "
                    "Undo the change to go on, or start afresh. Work by hand in another copy"
                )
                return self._failed(row, outcome, fault, is_misuse=True)
        for name in sorted(outcome.replaced & self._trusted.keys()):
            fault = (
                f"wrote {name}, which an earlier run did not write, so that run used the old "
                f"file from folder=. {ADVICE}. Then start again, without this run's evaluations"
            )
            return self._failed(row, outcome, fault, is_misuse=True)
        if isinstance(outcome.value, Failure):
            return self._unfit(row, outcome, f"left output for which read {outcome.value.reason}")
        block, layout = self._flat(outcome.value)
        if is_bare(block, layout):
            return self._passed(row, outcome)
        shape = Shape.of(block[0], layout)
        if not shape.width or (self._role == "likelihood" and not layout and shape.width > 1):
            return self._unfit(row, outcome, f"left {shape.text}, which is not a {self._name}")
        if self._role == "likelihood" and not layout and self._shape is None and not self._held:
            self._shape = shape
        objection = self._shapes.add(position, block[0], layout)
        if objection:
            fault = f"left outputs of {shape.text}, which the misfit cannot take ({objection})"
            return self._unfit(row, outcome, fault)
        if self._shape is None:
            self._held[row] = outcome, shape
            return []
        return self._judged(row, outcome, shape)

    def _settle(self) -> list[Arrival]:
        held, self._held = self._held, {}
        if held:
            self._shape = self._shapes.best
        return [arrival for row in held for arrival in self._judged(row, *held[row])]

    def _judged(self, row: int, receipt: Receipt, shape: Shape) -> list[Arrival]:
        assert self._shape is not None
        if shape == self._shape:
            return self._passed(row, receipt)
        fault = f"left outputs of {shape.text}, where other runs have {self._shape.text}"
        if shape != self._shapes.best:
            return self._failed(row, receipt, fault)
        fault += (
            ". Those were short, or the shape varies: make read raise unless it is the right one"
        )
        return self._failed(row, receipt, fault, is_misuse=True)

    def _passed(self, row: int, receipt: Receipt) -> list[Arrival]:
        for name in sorted(receipt.trusted.keys() & self._replaced):
            fault = f"did not write {name}, as other runs do, so the old one was used. {ADVICE}"
            return self._failed(row, receipt, fault)
        self._trusted |= receipt.trusted
        self._remove(receipt)
        return [(range(row, row + 1), receipt.value)]

    def _unfit(self, row: int, receipt: Receipt, fault: str) -> list[Arrival]:
        arrivals = self._failed(row, receipt, fault.rstrip(". "))
        for _, failure in arrivals:
            self._note_unusable(row, failure)
        return arrivals

    def _note_unusable(self, row: int, failure: Any) -> None:
        reason = f"{failure.reason}\nNo run gave outputs that could be used."
        self._unusable = self._unusable or [(range(row, row + 1), Failure(reason, is_misuse=True))]

    def _failed(
        self, row: int, receipt: Receipt, fault: str, is_misuse: bool = False
    ) -> list[Arrival]:
        arrivals: list[Arrival] = []
        if receipt.retries and not is_misuse:
            self._again[row] = receipt.retries - 1
        else:
            reason = f"failed: {self._call.failure(fault, receipt.folder, receipt.stderr)}"
            arrivals.append((range(row, row + 1), Failure(reason, is_misuse)))
        self._remove(receipt)
        return arrivals

    def _remove(self, receipt: Receipt) -> None:
        if receipt.folder.parent == self._home:
            shutil.rmtree(receipt.folder, ignore_errors=True)


def _fails(outcome: Any) -> bool:
    return isinstance(outcome, Failure)
