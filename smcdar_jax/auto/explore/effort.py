"""How closely explorers must follow their proposal, and so how hard they work."""

from typing import NamedTuple

MAX_LENGTH = 30  # cheap steps, or candidates, for each draw


class Effort(NamedTuple):
    worth: float  # the effective candidates that are wanted for each explorer
    max_candidates: int  # for each explorer
    moved: float  # the share that must leave their copies
    max_walks: int  # of a few steps each
    anneals: bool = True  # if not, a proposal far from its mixture is only approached
    balances: bool = False  # whether draws are chosen so that their errors cancel

    def within(self, length: int) -> "Effort":
        """With no more candidates or walks than this."""
        return self._replace(
            max_candidates=min(self.max_candidates, length), max_walks=min(self.max_walks, length)
        )


SKETCH = Effort(0.5, 3, 0.7, 2, anneals=False)  # enough to shape the next mixture and batch
PROPOSE = Effort(1.0, 8, 0.9, 8)
MEASURE = Effort(8.0, MAX_LENGTH, 0.95, 12, balances=True)  # for the final draws and the evidence
