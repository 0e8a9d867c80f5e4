"""How closely explorers must follow their proposal, and so how hard they work."""

from typing import NamedTuple

MAX_LENGTH = 30  # cheap steps, or draws of the mixture, for each explorer


class Effort(NamedTuple):
    worth: float  # the effective draws of the mixture that are wanted for each explorer
    most_draws: int  # of the mixture, for each explorer
    most_steps: int  # of a chain, between two of its states that are kept
    most_races: int  # of two populations, with a new mixture for each
    thin: float  # the share of jumps taken, below which steps are lifted
    is_final: bool = False  # if so, chains forget their states, and draws are balanced

    def within(self, length: int) -> "Effort":
        return self._replace(
            most_draws=min(self.most_draws, length), most_steps=min(self.most_steps, length)
        )


SKETCH = Effort(0.5, 2, 8, 2, 0.1)  # enough to shape the next mixture and batch
PROPOSE = Effort(1.0, 4, 16, 4, 1.0)
MEASURE = Effort(8.0, MAX_LENGTH, MAX_LENGTH, 8, 1.0, is_final=True)
