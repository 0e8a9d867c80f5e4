"""The result on standard output, and everything else on standard error."""

import io
import os
import re
import sys
import warnings
from contextlib import ExitStack, redirect_stdout, suppress
from typing import Any, Self, TextIO

from smcdar_jax.errors import SmcWarning


class Console:
    def __init__(self, *, quiet: bool, exclusive: bool) -> None:
        """With `exclusive`, whatever else writes to standard output goes to standard error."""
        self.quiet, self._exclusive = quiet, exclusive
        self._output: TextIO = sys.stdout
        self._warned: set[str] = set()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if self._exclusive:
            self._divert_output()
        if isinstance(self._output, io.TextIOWrapper):
            self._output.reconfigure(errors="replace")  # a legacy terminal has no "±"
        self._stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", SmcWarning)
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, SmcWarning):
                self.warn(str(message))
            else:
                show_others(message, category, *place, **more)

        warnings.showwarning = show  # type: ignore[assignment]
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _divert_output(self) -> None:
        if sys.stdout is sys.__stdout__ and sys.stdout is not None and sys.stderr is not None:
            # Child processes and compiled code write to the descriptor, some as late as at exit,
            # so it is never handed back.
            sys.stdout.flush()
            self._output = self._stack.enter_context(os.fdopen(os.dup(1), "w", encoding="utf-8"))
            os.dup2(2, 1)
        self._stack.enter_context(redirect_stdout(sys.stderr))

    def say(self, message: str) -> None:
        # The library's remedies name its keywords; here they are flags.
        message = re.sub(r'\bon_(error|nan)="(\w+)"', r"--on-\1 \2", message)
        if sys.stderr is not None:
            with suppress(OSError):  # a lost log must not cost the result
                print(message, file=sys.stderr, flush=True)

    def inform(self, message: str) -> None:
        if not self.quiet:
            self.say(message)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.say(f"Warning: {message}")

    def show_result(self, text: str) -> None:
        if self._shares_destination():  # a table's warnings are there already
            text = re.sub(r"\nWarning: .*(\n  .*)*", "", text)
        print(text, file=self._output, flush=True)

    def _shares_destination(self) -> bool:
        with suppress(AttributeError, OSError, ValueError):  # streams that are not files
            both = [os.fstat(stream.fileno()) for stream in (self._output, sys.stderr)]
            return self._output is sys.__stdout__ and os.path.samestat(*both)
        return False
