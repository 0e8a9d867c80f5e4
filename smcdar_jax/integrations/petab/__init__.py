"""PEtab problems as forward models: `Problem("problem.yaml")`, behind `Model.from_petab`."""

from typing import TYPE_CHECKING, Any

from smcdar_jax.errors import MissingExtraError

if TYPE_CHECKING:
    from smcdar_jax.integrations.petab.problem import Problem

__all__ = ["Problem"]


def __getattr__(name: str) -> Any:
    """On first use, so that a worker imports the simulator alone."""
    if name != "Problem":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        import roadrunner  # noqa: F401

        from smcdar_jax.integrations.petab.problem import Problem
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            "A PEtab problem needs petab and libroadrunner. Install them with `pip install petab "
            'libroadrunner`, or with `pip install ".[petab]"` in the smcdar-jax checkout.'
        ) from error
    return Problem
