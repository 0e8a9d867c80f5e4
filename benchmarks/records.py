"""Raw results on disk, one JSON line a run, so that an interrupted benchmark resumes."""

import argparse
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

Record = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    """The flags that every benchmark with raw results takes."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run that checks the command")
    flags.add_argument(
        "--results",
        type=Path,
        default=Path(__file__).parent / "results",
        help="folder for raw results and figures; runs already there are not repeated",
    )
    return flags


class Records:
    def __init__(self, options: argparse.Namespace, name: str) -> None:
        self.folder: Path = options.results / ("quick" if options.quick else "")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.path = self.folder / f"{name}.jsonl"
        text = self.path.read_text() if self.path.exists() else ""
        whole = text[: text.rfind("\n") + 1]
        if whole != text:  # the last run was killed as it wrote
            self.path.write_text(whole)
        self._saved = {_text(line["key"]): line for line in map(json.loads, whole.splitlines())}

    def get(self, key: Record, compute: Callable[..., Record], *arguments: Any) -> Record:
        """The saved record with this key, computed first if there is none."""
        if _text(key) not in self._saved:
            line = json.dumps({"key": key, **compute(*arguments)}, default=lambda v: v.tolist())
            with self.path.open("a") as file:
                file.write(line + "\n")
            self._saved[_text(key)] = json.loads(line)
        return self._saved[_text(key)]

    def find(self, key: Record) -> Record | None:
        return self._saved.get(_text(key))


def _text(key: Record) -> str:
    return json.dumps(key, sort_keys=True)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, each row as soon as it is ready."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
