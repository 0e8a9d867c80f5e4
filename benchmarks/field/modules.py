"""Importing the definitions of other people's problems from their folder."""

import importlib.util
from functools import cache
from pathlib import Path
from typing import Any


@cache
def load_module(folder: Path, name: str) -> Any:
    spec = importlib.util.spec_from_file_location(name, folder / f"{name}.py")
    if spec is None or spec.loader is None or not (folder / f"{name}.py").is_file():
        raise SystemExit(f"{folder} has no {name}.py. Give the folder of the field problems.")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
