"""What `smcdar ask` and `smcdar tell` do with the `study` that a Python file defines."""

from typing import Any

from smcdar_jax.cli.answer_table import read_answers
from smcdar_jax.cli.cache import enable_compilation_cache
from smcdar_jax.cli.job import Exit, Job
from smcdar_jax.cli.model_file import loaded_study
from smcdar_jax.results.reporting.text import count

_UNUSED: dict[str, Any] = {"checkpoint": None, "as_json": False, "no_cache": False}


def ask(file: str, only_pending: bool, no_cache: bool, **flags: Any) -> None:
    with (
        Job(source=file, **_UNUSED, **flags, prints_table=True) as job,
        loaded_study(file) as study,
    ):
        if not no_cache:
            enable_compilation_cache()
        points = study.ask()
        if points is not None:
            points = study.pending if only_pending else points
            job.console.show_result(_as_csv(points))
            job.console.inform(
                f"Asked for {count(len(points), 'run')}; {len(study.pending):,} of the round "
                "remain."
            )
            return
        result = study.result
        assert result is not None
        job.console.say(str(result.summary()))
        job.deliver(result, "", {}, result.plot_marginals)
        job.finish(Exit.BUDGET_EXHAUSTED if result.status == "budget_exhausted" else Exit.FINISHED)


def tell(file: str, table: str, quiet: bool, replace: bool, **reading: Any) -> None:
    flags: dict[str, Any] = _UNUSED | {"output": None, "plot": None, "quiet": quiet}
    with Job(source=file, **flags) as job, loaded_study(file) as study:
        answers = read_answers(table, study.asked, **reading)
        how: dict[str, Any] = {"give_up": answers.given_up} | ({"replace": True} if replace else {})
        new = study.tell(answers.outputs.index, answers.outputs, answers.is_failed, **how)
        for note in answers.notes:
            job.console.say(f"Note: {note}")
        job.console.inform(
            f"Recorded {count(new, 'new run')}; {len(study.pending):,} of the round remain."
            + f" Left out {count(answers.num_blank, 'row')} with no outputs."
            * bool(answers.num_blank)
            + f" An output is missing in {count(answers.num_with_nan, 'row')}."
            * bool(answers.num_with_nan)
        )


def _as_csv(points: Any) -> str:
    """A spreadsheet would take a heading such as "=a" for a formula."""
    names = ["'" * name.startswith(tuple("=+-@")) + name for name in points.columns]
    return points.to_csv(header=names, lineterminator="\n").rstrip("\n")
