"""The ways in which a point can have no outputs. The text of each is its cause."""


class SolverFailed(Exception):
    """Under every setting that could help."""


class Impossible(Exception):
    """The solver worked, but the model has no value for an output."""


class NeverRests(Impossible):
    """Its events or its inputs go on for ever, where a steady state is needed."""
