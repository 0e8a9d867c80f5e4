"""A model that is a program with input files. Each call runs it in a fresh copy of its folder."""

import codecs
import os
import shutil
import stat
import subprocess
import tempfile
import uuid
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smcdar_jax.errors import ModelError, SettingsError, SmcWarning
from smcdar_jax.evaluation.workers.blackbox import BlackBox, check_timeout
from smcdar_jax.evaluation.workers.templates import check_places, filled
from smcdar_jax.evaluation.workers.worker import family

PathLike = str | os.PathLike[str]

STDOUT, STDERR = "smcdar-stdout.txt", "smcdar-stderr.txt"
_LAST_WAIT = 3.0  # seconds
_TAIL = 2000  # bytes of the program's stderr in a message


class CommandFailed(RuntimeError):
    pass


class Command(BlackBox):
    """A `BlackBox` that runs a program, with the parameters written into its input files.

    A call fails if the program exits with an error, passes the timeout, or leaves nothing that
    `read` can read. The run then stops, unless it has `on_error="reject"`.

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
        if not isinstance(keep_failed, int) or keep_failed < 0:
            raise SettingsError(
                f"keep_failed must be a whole number from 0 up, not {keep_failed!r}."
            )
        source, place = _folder(folder, "folder"), _folder(scratch, "scratch")
        if source is not None and (place or Path(tempfile.gettempdir()).resolve()).is_relative_to(
            source
        ):
            raise SettingsError(
                f"The copies would be made inside {source} itself. Give a scratch folder outside "
                "it."
            )
        names = [templates] if isinstance(templates, str | os.PathLike) else templates
        texts = {os.fspath(name): _template(source, name) for name in names}
        words = [os.fspath(each) for each in arguments]
        _check_program(words[0], source)
        failures = f"smcdar-failed-{uuid.uuid4().hex[:8]}"
        super().__init__(
            Call(words, source, texts, read, timeout, place, failures, keep_failed),
            workers,
            executor,
        )


@dataclass(frozen=True)
class Call:
    """What travels to a worker."""

    arguments: list[str]
    source: Path | None
    templates: dict[str, tuple[str, str]]  # each one's text and encoding
    read: Callable[[Path], Any]
    timeout: float | None
    scratch: Path | None
    failures: str  # the name of the folder for failed calls
    keep_failed: int

    def check(self, shapes: Mapping[str, tuple[int, ...]], sampled: Collection[str]) -> None:
        """`shapes` are those of the parameters that it is given, sampled or fixed."""
        texts = [(f"The template {name}", text) for name, (text, _) in self.templates.items()]
        texts += [("An argument of the command", text) for text in self.arguments]
        placed = {name for where, text in texts for name in check_places(text, where, shapes)}
        if not placed:
            raise ModelError(
                "No parameter reaches the program. Write {{name}} where each belongs, and list "
                "that file in templates=."
            )
        if absent := [name for name in shapes if name in sampled and name not in placed]:
            warnings.warn(
                f"The program never gets {', '.join(absent)}, since no template or argument has "
                f"{{{{{absent[0]}}}}}. Write that where it belongs, with two braces on each side. "
                "If only the misfit reads it, leave it out of the inputs= of Model.from_forward.",
                SmcWarning,
                stacklevel=2,
            )

    def __call__(self, params: Mapping[str, Any], *_: Any) -> Any:
        folder = Path(tempfile.mkdtemp(prefix="smcdar-run-", dir=self.scratch))
        try:
            self._prepare(folder, params)
            if (fault := self._run(folder, params)) is None:
                try:
                    return _in_memory(self.read(folder))
                except Exception as error:
                    fault = f"left output that could not be read ({type(error).__name__}: {error})"
            said = _tail(folder / STDERR)
            raise CommandFailed(
                f"{self.arguments[0]} {fault}. {self._keep(folder)}"
                + (f" Its stderr ended:\n{said}" if said else " It wrote nothing to stderr.")
            )
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _prepare(self, folder: Path, params: Mapping[str, Any]) -> None:
        if self.source is not None:  # links are followed, so that nothing leads back to it
            shutil.copytree(self.source, folder, dirs_exist_ok=True, ignore_dangling_symlinks=True)
            for path in (folder, *folder.rglob("*")):
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
        for name, (text, encoding) in self.templates.items():
            (folder / name).write_bytes(filled(text, params).encode(encoding, "surrogateescape"))

    def _run(self, folder: Path, params: Mapping[str, Any]) -> str | None:
        """What went wrong, if anything."""
        arguments = [filled(each, params) for each in self.arguments]
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as errors:
            try:
                process = subprocess.Popen(
                    arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=errors
                )
            except OSError as error:
                return f"could not be started ({error.strerror})"
            try:
                code = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                return f"did not end within timeout={self.timeout:g} s"
            finally:
                if process.poll() is None:
                    _kill(process)
        return (
            (f"exited with code {code}" if code > 0 else f"was ended by signal {-code}")
            if code
            else None
        )

    def _keep(self, folder: Path) -> str:
        """Making a folder claims its number, whichever process does it."""
        for number in range(1, self.keep_failed + 1):
            place = folder.parent / self.failures / str(number)
            with suppress(FileExistsError):
                place.mkdir(parents=True)
                for each in folder.iterdir():
                    each.rename(place / each.name)
                return f"Its folder is kept as {place}."
        return f"Its folder was removed, since keep_failed={self.keep_failed} are kept already."


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """With its children, which must have let go of the folder before that is moved."""
    import psutil

    for member in (members := family(process.pid)):
        with suppress(psutil.Error):  # it may have ended meanwhile
            member.kill()
    process.wait()
    psutil.wait_procs(members, _LAST_WAIT)


def _in_memory(value: Any) -> Any:
    """A lazy reader, such as that of an .npz file, would be left with no file."""
    return {name: value[name] for name in value} if isinstance(value, Mapping) else value


def _tail(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL, 0))
        return file.read().decode(errors="replace").strip()
    return ""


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
