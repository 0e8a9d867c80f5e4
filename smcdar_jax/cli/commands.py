"""The commands: each reads its input, checks its paths, and only then starts on long work."""

from typing import Any

import click

from smcdar_jax import __version__
from smcdar_jax.cli.job import Job
from smcdar_jax.cli.options import (
    cache_option,
    delivery_options,
    file_options,
    model_options,
    order_options,
    petab_options,
    quiet_option,
    run_options,
    sheet_option,
    text_options,
)

_EXIT_CODES = """\b
Exit codes:
    0  complete          4  stopped at --max-evaluations    130  Ctrl-C
    2  bad input         5  checkpoint refused              143  SIGTERM
    3  the model failed  6  --output or --plot failed"""


@click.group(context_settings={"help_option_names": ["-h", "--help"]}, epilog=_EXIT_CODES)
@click.version_option(__version__, prog_name="smcdar")
def main() -> None:
    """Exact posteriors and evidence for expensive likelihoods, by learnt surrogates and SMC.

    Results go to standard output; progress and messages go to standard error.
    """


@main.command(epilog=_EXIT_CODES)
@click.argument("file")
@order_options
@click.option("--difference", count=True, help="Fit the changes from each value to the next.")
@run_options
@file_options
def arfima(
    file: str,
    orders: tuple[tuple[int, int], ...],
    difference: int,
    lines: tuple[int | None, int | None],
    **flags: Any,
) -> None:
    """Fit ARFIMA(P, d, Q) to the time series in FILE.

    FILE is CSV, TSV, plain columns, xlsx or npy, of up to 1,000,000 rows and 100 MB; - is
    standard input. Its layout is detected; the flags from --column on settle what it leaves open.
    """
    from smcdar_jax.cli.fit_arfima import fit_arfima
    from smcdar_jax.cli.series import Options, read_series

    reading = ("column", "sheet", "header", "delimiter", "decimal", "encoding", "ignore_times")
    chosen = {name: flags.pop(name) for name in reading}
    with Job(source=file, **flags) as job:
        series = read_series(file, Options(first_line=lines[0], last_line=lines[1], **chosen))
        job.console.inform(f"Read {series.description}.")
        for note in series.notes:
            job.console.say(f"Note: {note}")
        facts = {"column": series.column, "notes": list(series.notes)}
        fit_arfima(job, series.values, orders, difference, facts)


@main.command(epilog=_EXIT_CODES)
@order_options
@run_options
def demo(orders: tuple[tuple[int, int], ...], **flags: Any) -> None:
    """Fit ARFIMA to 7,980 years of tree rings, which come with the package."""
    with Job(source=None, **flags) as job:
        from smcdar_jax.cli.fit_arfima import fit_arfima
        from smcdar_jax.models.arfima import tree_rings

        widths = tree_rings()
        job.console.inform(
            f"Read {len(widths):,} yearly ring widths of bristlecone pine from Methuselah Walk, "
            "California (Donald A. Graybill, 1980)."
        )
        fit_arfima(job, widths, orders, 0, {})


@main.command(epilog=_EXIT_CODES)
@click.argument("file", metavar="MODEL.py|PROBLEM.yaml")
@run_options
@model_options
@petab_options
def run(file: str, workers: int | None, from_nominal: bool, **flags: Any) -> None:
    """Sample the `model` that a Python file defines, or a PEtab problem.

    A Python file can import the modules beside it. With --checkpoint, the same command resumes a
    run that was stopped.
    """
    from smcdar_jax.cli.model_file import loaded_model

    if file.lower().endswith((".yaml", ".yml")):
        return _run_petab(file, workers or 1, from_nominal, flags)
    if workers or from_nominal:
        raise click.UsageError(
            "--workers and --from-nominal are for PEtab problems. In a Python file, write "
            "smc.BlackBox(function, workers=...)."
        )
    with Job(source=file, **flags) as job, loaded_model(file) as model:
        result = job.sample(model, job.checkpoint)
        job.deliver(result, str(result.summary()), result.to_dict(), result.plot_marginals)


@main.command()
@click.argument("file", metavar="STUDY.py")
@click.option("--pending", "only_pending", is_flag=True, help="Only the runs not yet told.")
@delivery_options
@quiet_option
@cache_option
def ask(**flags: Any) -> None:
    """Print the next round of the `study` that a Python file defines, as CSV.

    It is the same round until all of it has been told. When the study has finished, the summary
    goes to standard error and the exit code is 7, so that a shell's `while` loop ends.
    """
    from smcdar_jax.cli import ask_and_tell

    ask_and_tell.ask(**flags)


@main.command()
@click.argument("file", metavar="STUDY.py")
@click.argument("table", metavar="RUNS.csv")
@click.option("--replace", is_flag=True, help="Correct runs that were told before.")
@sheet_option
@text_options("One character, tab or space.")
@quiet_option
def tell(**flags: Any) -> None:
    """Record finished runs in the `study` that a Python file defines.

    The table is text or xlsx; - is standard input. It has a column "id", and one for each output,
    such as output[0]. A column "status" may say "failed" or "give up".
    """
    from smcdar_jax.cli import ask_and_tell

    ask_and_tell.tell(**flags)


def _run_petab(file: str, workers: int, from_nominal: bool, flags: dict[str, Any]) -> None:
    with Job(source=file, **flags) as job:
        from smcdar_jax.integrations.petab import Problem

        problem = Problem(file)
        job.console.inform(
            f"Read {len(problem.measurements):,} measurements and {len(problem.prior)} estimated "
            f"parameters, of which the simulator reads {len(problem.inputs)}."
        )
        start = problem.nominal if from_nominal else None
        result = job.sample(problem.model(workers=workers), job.checkpoint, start=start)
        job.deliver(
            result, str(result.summary()), result.to_dict(), lambda: problem.plot_fit(result)
        )
