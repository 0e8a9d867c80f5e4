"""One call of a `Command`: copy the folder, run the program there, and read what it left."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smcdar_jax.evaluation.interrupts import stop_if_interrupted
from smcdar_jax.evaluation.returns import Role
from smcdar_jax.evaluation.workers import case_folder, program
from smcdar_jax.evaluation.workers.job import HIDDEN, Failure, Receipt, packed
from smcdar_jax.evaluation.workers.leftovers import Leftovers, OldOutput
from smcdar_jax.evaluation.workers.program import STDERR, STDOUT
from smcdar_jax.evaluation.workers.templates import Place, filled, places

RETRIES = HIDDEN + "retries"  # the column of a batch that has those left for each point
_TAIL = 2000  # bytes of the program's stderr in a message


class CommandFailed(RuntimeError):
    pass


@dataclass(frozen=True)
class Call:
    """What travels to a worker."""

    arguments: list[str]
    source: Path | None
    templates: dict[Path, tuple[str, str]]  # each one's text and encoding
    read: Callable[[Path], Any]
    timeout: float | None
    scratch: Path | None
    failures: str  # the name of the folder for failed calls
    keep_failed: int
    outputs: list[str] | None
    retries: int

    def __call__(self, params: Mapping[str, Any], *_: Any) -> Any:
        return self.attempts(params, self.retries).value

    def places(self, names: Mapping[str, Any]) -> Iterator[tuple[str, Place]]:
        """Each with the name of the text that it is in."""
        texts = [(f"The template {name}", text) for name, (text, _) in self.templates.items()]
        texts += [("An argument of the command", text) for text in self.arguments]
        return ((where, place) for where, text in texts for place in places(text, names))

    def attempts(
        self, params: Mapping[str, Any], retries: int, home: Path | None = None
    ) -> Receipt:
        """Run it until it succeeds. Its folder is left in `home`, if this machine can see that."""
        is_home = home is not None and os.access(home, os.W_OK)
        while True:
            folder = Path(tempfile.mkdtemp("", "smcdar-run-", home if is_home else self.scratch))
            is_left = False
            try:
                outcome = self._attempt(folder, params, retries)
                stop_if_interrupted()
                if isinstance(outcome, Receipt):
                    is_left = is_home
                    return outcome
                if not retries:
                    raise CommandFailed(self.failure(outcome, folder, _tail(folder / STDERR)))
                retries -= 1
            finally:
                if not is_left:
                    shutil.rmtree(folder, ignore_errors=True)

    def failure(self, fault: str, folder: Path, stderr: str) -> str:
        """Keep the folder of a call that failed, and say so."""
        said = f"Its stderr ended:\n{stderr}" if stderr else "It wrote nothing to stderr."
        return f"{self.arguments[0]} {fault}. {self._keep(folder)} {said}"

    def _attempt(self, folder: Path, params: Mapping[str, Any], retries: int) -> Receipt | str:
        """Or what went wrong."""
        words, leftovers = [filled(each, params) for each in self.arguments], None
        if self.source is not None:
            copied = case_folder.copy(self.source, self.outputs or (), folder)
            for name, (text, encoding) in self.templates.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(
                    filled(text, params).encode(encoding, "surrogateescape")
                )
            leftovers = Leftovers(self.source, folder, set(copied) - self._own_files, words)
        fault = program.run(words, folder, self.timeout) or self._missing_output(folder)
        if fault:
            return fault
        try:
            value = (
                leftovers.read(self._read, self.outputs is not None)
                if leftovers
                else self._read(folder)
            )
        except OldOutput as error:
            return str(error)
        except Exception as error:
            return f"left output that could not be read ({type(error).__name__}: {error})"
        if getattr(value, "size", None) == 0 or (isinstance(value, list | dict) and not value):
            return "left an empty output"
        replaced, trusted = (leftovers.replaced, leftovers.trusted) if leftovers else (set(), {})
        return Receipt(value, folder, _tail(folder / STDERR), retries, replaced, trusted)

    @property
    def _own_files(self) -> set[Path]:
        return {*self.templates, Path(STDOUT), Path(STDERR)}

    def _read(self, folder: Path) -> Any:
        """A lazy reader, such as that of an .npz file, would be left with no file."""
        value = self.read(folder)
        return {name: value[name] for name in value} if isinstance(value, Mapping) else value

    def _missing_output(self, folder: Path) -> str | None:
        for pattern in self.outputs or ():
            found = {path.relative_to(folder) for path in folder.glob(pattern)} - self._own_files
            if not ((folder / pattern).exists() or found):
                return f"did not write {pattern}, which is in outputs="
        return None

    def _keep(self, folder: Path) -> str:
        """Making a folder claims its number, whichever process does it."""
        if not folder.is_dir():
            return "Its folder was on another machine; to have it kept, give a shared scratch=."
        for number in range(1, self.keep_failed + 1):
            place = Path(self.scratch or tempfile.gettempdir(), self.failures, str(number))
            with suppress(FileExistsError):
                place.mkdir(parents=True)
                for each in list(folder.iterdir()):
                    shutil.move(each, place / each.name)
                return f"Its folder is kept as {place}."
        return f"Its folder was removed, since keep_failed={self.keep_failed} are kept already."


@dataclass(frozen=True)
class Receipted:
    """A call as a run makes it, which leaves its folder in `home` to be judged."""

    call: Call
    home: Path
    role: Role

    def __call__(self, params: dict[str, Any]) -> Receipt:
        retries = int(params.pop(RETRIES))
        receipt = self.call.attempts(params, retries, self.home)
        values = packed(receipt.value, self.role)
        return receipt._replace(value=values if isinstance(values, Failure) else values[None])


def _tail(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL, 0))
        return file.read().decode(errors="replace").strip()
    return ""
