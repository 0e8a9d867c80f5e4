"""A model that is a program with input files. Each call runs it in a fresh copy of its folder."""

import codecs
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from smcdar_jax.errors import SettingsError
from smcdar_jax.evaluation.workers.blackbox import BlackBox, check_timeout
from smcdar_jax.evaluation.workers.call import Call, CommandFailed
from smcdar_jax.evaluation.workers.case_folder import contents

__all__ = ["Command", "CommandFailed"]

PathLike = str | os.PathLike[str]


class Command(BlackBox):
    """A `BlackBox` that runs a program, with the parameters written into its input files.

    A call fails if the program exits with an error, passes the timeout, or leaves outputs that are
    missing, old, unreadable or of the wrong shape. The run then stops, unless it has
    `on_error="reject"`. Every process that the program started ends with the call.

    Args:
        arguments: The program and its arguments, as a list. There is no shell.
        folder: All that the program needs. It is copied for each call, and never written to.
        templates: Files in it, in which {{name}} and {{name[2]}} become a parameter's value, at
            full precision or in a format such as {{name:.6e}}. So they do in `arguments`.
        read: Takes the `Path` of the copy when the program has ended, and returns its outputs or
            its log-likelihood. What it printed is in smcdar-stdout.txt there.
        workers, executor: Where calls run, as for any `BlackBox`.
        timeout: The seconds after which the program and its children are killed.
        scratch: Where the copies are made. The default is the system's temporary folder.
        keep_failed: The most folders of failed calls that are kept there.
        outputs: The files that the program writes, as paths or globs within the folder. They are
            left out of the copy, and must exist after the run. By default, a call fails if `read`
            opens a file that came with the copy and may be an old output.
        retries: How many more attempts, each in a fresh copy, are made before a call fails.

    Example:
        >>> smc.Command(["./solver", "input.txt"], folder="case", templates=["input.txt"],
        ...             read=lambda folder: np.loadtxt(folder / "out.txt"))  # doctest: +SKIP
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        folder: PathLike | None = None,
        templates: Sequence[PathLike] | PathLike = (),
        read: Callable[[Path], Any] | None = None,
        workers: int = 1,
        executor: Any = None,
        timeout: float | None = None,
        scratch: PathLike | None = None,
        keep_failed: int = 20,
        outputs: Sequence[PathLike] | PathLike | None = None,
        retries: int = 0,
    ) -> None:
        is_list = isinstance(arguments, Sequence) and not isinstance(arguments, str | bytes)
        if not (is_list and arguments and all(isinstance(a, str | os.PathLike) for a in arguments)):
            raise SettingsError(
                'arguments must be a list of texts, such as ["./solver", "input.txt"], not '
                f"{arguments!r:.100}. There is no shell; for a pipe or a redirection, run a script."
            )
        if not callable(read):
            raise SettingsError(
                "read must be a function of the folder, such as lambda folder: np.loadtxt(folder "
                '/ "out.txt").'
            )
        check_timeout(timeout)
        for name, count in {"keep_failed": keep_failed, "retries": retries}.items():
            if not isinstance(count, int) or count < 0:
                raise SettingsError(f"{name} must be a whole number from 0 up, not {count!r}.")
        source, place = _folder(folder, "folder"), _folder(scratch, "scratch")
        if source is not None and (place or Path(tempfile.gettempdir()).resolve()).is_relative_to(
            source
        ):
            raise SettingsError(
                f"The copies would be made inside {source} itself. Give a scratch folder outside "
                "it."
            )
        texts = {Path(name): _template(source, name) for name in _paths(templates, "templates")}
        written = None if outputs is None else _outputs(outputs, texts)
        if source is not None:
            list(contents(source, written or ()))  # which refuses links that cannot be copied
        words = [os.fspath(each) for each in arguments]
        _check_program(words[0], source)
        failures = f"smcdar-failed-{uuid.uuid4().hex[:8]}"
        call = Call(
            words, source, texts, read, timeout, place, failures, keep_failed, written, retries
        )
        super().__init__(call, workers, executor)


def _paths(given: Any, name: str) -> list[str]:
    try:
        paths = [given] if isinstance(given, str | os.PathLike) else given
        return [os.fsdecode(path) for path in paths]
    except TypeError:
        raise SettingsError(f"{name} must be a list of paths, not {given!r:.100}.") from None


def _outputs(given: Any, templates: Collection[Path]) -> list[str]:
    paths = [Path(each) for each in _paths(given, "outputs")]
    for path in paths:
        if path.is_absolute() or ".." in path.parts or not path.parts:
            raise SettingsError(f"The output {path} must be within the folder, and relative to it.")
        if path in templates:
            raise SettingsError(f"{path} is in both templates= and outputs=. Leave it out of one.")
        if any("**" in part and part != "**" for part in path.parts) or path.name == "**":
            raise SettingsError(f"In the output {path}, ** must stand for folders, as in **/*.csv.")
    return [str(path) for path in paths]


def _folder(path: PathLike | None, name: str) -> Path | None:
    if path is not None and not Path(path).expanduser().is_dir():
        raise SettingsError(
            f"{name} is {os.fspath(path)!r}, which is not a folder. Give one that exists."
        )
    return None if path is None else Path(path).expanduser().resolve()


def _template(source: Path | None, name: PathLike) -> tuple[str, str]:
    if source is None or Path(name).is_absolute() or ".." in Path(name).parts:
        raise SettingsError(
            f"The template {name} must be a path within folder=, and relative to it."
        )
    try:
        content = (source / name).read_bytes()
    except OSError as error:
        raise SettingsError(
            f"Cannot read the template {source / name}: {error.strerror}."
        ) from None
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    encoding = marks.get(content[:2], "utf-8")  # the bytes of any other pass through unchanged
    return content.decode(encoding, "surrogateescape"), encoding


def _check_program(program: str, source: Path | None) -> None:
    """One on the search path is left alone, since it may be installed only on the workers."""
    if not os.path.dirname(program):
        if source is not None and (source / program).is_file() and not shutil.which(program):
            raise SettingsError(
                f"{program} is in folder=, which is not on the search path. Write ./{program}."
            )
    elif not os.path.isabs(program):
        is_inside = source is not None and ".." not in Path(program).parts
        if not (is_inside and source and shutil.which(source / program)):
            raise SettingsError(
                f"{program} is not an executable file in folder=, where the command runs. Put it "
                "there and make it executable, or give its absolute path."
            )
