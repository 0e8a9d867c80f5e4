"""What every command does: check its paths, sample, deliver the result and choose an exit code."""

import json
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Self

import smcdar_jax as smc
from smcdar_jax.cli.cache import enable_compilation_cache
from smcdar_jax.cli.console import Console
from smcdar_jax.cli.files import check_paths, save_plot
from smcdar_jax.errors import CheckpointError, LikelihoodError, SamplingError, SmcError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Exit(IntEnum):
    """1 is left to Python, for a bug."""

    COMPLETE = 0
    BAD_INPUT = 2  # as click has it for a bad flag
    MODEL_FAILED = 3
    BUDGET_EXHAUSTED = 4
    CHECKPOINT_REFUSED = 5
    NOT_WRITTEN = 6
    FINISHED = 7  # a study, which has nothing more to ask
    INTERRUPTED = 130
    TERMINATED = 143


class Job:
    """A context that turns the package's errors into a message and an exit code."""

    def __init__(
        self,
        *,
        source: str | None,
        checkpoint: str | None,
        output: str | None,
        plot: str | None,
        as_json: bool,
        quiet: bool,
        no_cache: bool,
        prints_table: bool = False,
        **settings: Any,  # for `sample`
    ) -> None:
        self.console = Console(quiet=quiet, exclusive=as_json or prints_table)
        self.checkpoint = checkpoint
        self._source, self._output, self._plot = source, output, plot
        self._as_json, self._no_cache, self._settings = as_json, no_cache, settings
        self._exit = Exit.COMPLETE

    def __enter__(self) -> Self:
        self.console.__enter__()
        try:
            self.check_paths(self.checkpoint)
        except SmcError as error:
            self.__exit__(type(error), error, None)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        code = self._exit if error is None else self._explain(error)
        self.console.__exit__()
        if code:
            raise SystemExit(int(code))

    def check_paths(self, checkpoint: str | None) -> None:
        targets = {"--output": self._output, "--plot": self._plot, "--checkpoint": checkpoint}
        check_paths(self._source, targets)

    def sample(self, model: "smc.Model", checkpoint: str | None, **more: Any) -> "smc.Result":
        if not self._no_cache:
            enable_compilation_cache()
        progress = not self.console.quiet
        result = smc.sample(
            model, progress=progress, checkpoint=checkpoint, **self._settings, **more
        )
        if result.status == "budget_exhausted":
            self._exit = Exit.BUDGET_EXHAUSTED
        return result

    def deliver(
        self, result: "smc.Result", text: str, record: dict[str, Any], draw: Callable[[], "Figure"]
    ) -> None:
        """Save, print and plot, in order of worth. None is skipped because another failed."""
        if self._output is not None:
            self._save(result, self._output)
        try:
            if text:
                self.console.show_result(json.dumps(record, indent=2) if self._as_json else text)
        except OSError as error:
            self._fail(f"The result could not be printed: {error.strerror or error}.")
        if self._plot is not None:
            try:
                save_plot(draw, self._plot)
                self.console.inform(f"Saved the plot to {self._plot}.")
            except Exception as error:
                self._fail(f"The plot was not saved, but the result stands: {error}")
        if self._exit == Exit.BUDGET_EXHAUSTED:
            how = "continue" if self.checkpoint else "start afresh; --checkpoint would continue"
            self.console.say(f"Stopped at --max-evaluations. Run again with more, to {how}.")

    def finish(self, code: Exit) -> None:
        """With this exit code, unless something has failed."""
        self._exit = self._exit or code

    def _save(self, result: "smc.Result", path: str) -> None:
        try:
            result.save(path)
            self.console.inform(f"Saved the result to {path}.")
        except (SmcError, OSError) as error:
            self._fail(str(error))
            with suppress(SmcError, OSError):
                spare = os.path.join(tempfile.mkdtemp(prefix="smcdar-"), "result.nc")
                result.save(spare)
                self.console.say(f"Saved the result to {spare} instead.")

    def _fail(self, message: str) -> None:
        self.console.say(f"Error: {message}")
        self._exit = self._exit or Exit.NOT_WRITTEN

    def _explain(self, error: BaseException) -> Exit | None:
        """Say why the command stopped. None lets a bug show its traceback."""
        if isinstance(error, SmcError):
            self.console.say("\n".join([f"Error: {error}", *getattr(error, "__notes__", [])]))
            if isinstance(error, LikelihoodError | SamplingError):
                return Exit.MODEL_FAILED
            return Exit.CHECKPOINT_REFUSED if isinstance(error, CheckpointError) else Exit.BAD_INPUT
        terminated = isinstance(error, SystemExit) and error.code == Exit.TERMINATED
        if terminated or isinstance(error, KeyboardInterrupt):
            advice = " The same command resumes the run." * (self.checkpoint is not None)
            self.console.say(f"{'Terminated' if terminated else 'Interrupted'}.{advice}")
            return Exit.TERMINATED if terminated else Exit.INTERRUPTED
        if isinstance(error, SystemExit):  # its code, even 0, would pass for one of ours
            self.console.say(f"Error: the model called sys.exit({error.code!r}) during the run.")
            return Exit.MODEL_FAILED
        return None
