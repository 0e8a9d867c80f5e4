"""The record of NaNs among a forward model's outputs."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Missing:
    """What a run has seen of NaN outputs. The arrays have an entry for each output."""

    absent: np.ndarray | None = None  # NaN in every run so far
    is_settled: bool = False  # from the first possible point on, so that the target never changes
    needs_fill: bool = False  # whether the misfit lets a NaN through that it does not read
    num_impossible: int = 0  # runs that a NaN ruled out
    num_unread: int = 0  # those of them whose misfit was finite all the same
    unread: np.ndarray | None = None  # NaN in one of those
    example: str = ""
    returned: np.ndarray | None = None  # taken for absent, and since seen with a value

    def observe(self, outputs: np.ndarray) -> None:
        """Take in new runs, before they are judged."""
        is_nan = np.isnan(outputs)
        if is_nan.all():
            return
        always = np.asarray(is_nan.all(axis=0))
        if self.absent is None:
            self.absent = always & (not self.is_settled)
        elif not self.is_settled:
            self.absent = self.absent & always
        elif (returned := self.absent & ~always).any():
            self.returned = returned if self.returned is None else self.returned | returned

    def unexpected(self, outputs: np.ndarray) -> np.ndarray:
        """The NaNs that are not of absent outputs."""
        return np.isnan(outputs) if self.absent is None else np.isnan(outputs) & ~self.absent

    def note_unread(self, outputs: np.ndarray, example: str) -> None:
        unread = np.asarray(self.unexpected(outputs).any(axis=0))
        self.unread = unread if self.unread is None else self.unread | unread
        self.num_unread, self.example = self.num_unread + len(outputs), self.example or example
