"""A problem's YAML file: its version, and where its model and its tables are."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jsonschema
import yaml
from petab.v1.yaml import validate_yaml_syntax

from smcdar_jax.errors import InputError

_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
_MAX_SIZE = 1_000_000  # characters, also with every alias written out
_ITEM_SIZE = 10  # what an item counts beside its text


class Index(NamedTuple):
    version: int
    model: Path
    tables: dict[str, list[Path]]  # by kind


def read_index(path: Path, text: str) -> Index:
    """What the YAML file at `path`, which holds this `text`, says."""
    try:
        _check_nodes(path, text)
        index = yaml.safe_load(text)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not YAML: {error}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise InputError(f"{path} has no format_version. Give the YAML file of a PEtab problem.")
    version = str(index["format_version"]).partition(".")[0]
    if version not in ("1", "2"):
        raise InputError(f"{path} has format_version {version}. Versions 1 and 2 can be read.")
    if index.get("extensions"):
        raise InputError(
            f"{path} uses the extensions {index['extensions']!s:.200}, which are not supported."
        )
    try:
        validate_yaml_syntax(index)
    except jsonschema.ValidationError as error:
        where = "/".join(map(str, error.absolute_path)) or "its top level"
        raise InputError(
            f"{path} is not a PEtab problem: at {where}, {error.message:.300}."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} has a format_version that cannot be read: {error}") from None
    names, models = _of_version_1(index, path) if version == "1" else _of_version_2(index, path)
    count = len({(path.parent / name).resolve() for name in models})
    if count != 1:
        raise InputError(f"{path} has {count} models. Only problems with one are supported.")
    tables = {kind: [path.parent / name for name in names[kind]] for kind in _KINDS}
    return Index(int(version), path.parent / models[0], tables)


def _check_nodes(path: Path, text: str) -> None:
    """Before they are loaded: nested aliases multiply, and a repeated key replaces the first."""
    size = len(text)
    nodes = [yaml.compose(text, yaml.SafeLoader)] if size <= _MAX_SIZE else []
    while nodes and size <= _MAX_SIZE:
        node = nodes.pop()
        if isinstance(node, yaml.ScalarNode):
            size += len(node.value)
        elif isinstance(node, yaml.SequenceNode):
            size += _ITEM_SIZE * len(node.value)
            nodes += node.value
        elif isinstance(node, yaml.MappingNode):
            size += _ITEM_SIZE * len(node.value)
            nodes += [each for pair in node.value for each in pair]
            keys = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
            twice = [key for key, count in keys.items() if count > 1 and key != "<<"]
            if twice:
                raise InputError(f"{path} has the key {twice[0]} twice. Join what stands under it.")
    if size > _MAX_SIZE:
        raise InputError(
            f"{path} is too large. The limit is about {_MAX_SIZE // 10**6} MB, with its aliases "
            "written out. List each file once."
        )


def _of_version_1(index: dict[str, Any], path: Path) -> tuple[dict[str, list[str]], list[str]]:
    def listed(key: str) -> list[str]:
        return list(_texts([problem.get(key) for problem in index["problems"]]))

    names = {kind: listed(f"{kind}_files") for kind in _KINDS}
    names["parameter"] = list(_texts(index["parameter_file"]))
    # This version's schema allows any other key, so a misspelt one would lose its tables.
    keys = ["parameter_file", "sbml_files", *(f"{kind}_files" for kind in _KINDS[1:])]
    read = set(_texts([names, listed("sbml_files"), listed("visualization_files")]))
    for section in [index, *index["problems"]]:
        for key, value in section.items():
            if key == "problems" or re.search("(?i)^vis|^sim", str(key)):
                continue
            is_alike = difflib.get_close_matches(str(key).lower(), keys, cutoff=0.8)
            for name in sorted(set(_texts(value)) - read):
                if is_alike or re.fullmatch(r"(?i)\S+\.(tsv|csv|txt)", name):
                    raise InputError(
                        f"{path} has {name} under {key}, where it would not be read. The keys are "
                        f"{keys[0]} at the top, and {', '.join(keys[1:5])} in a problem. Correct "
                        "the key or its indentation, or remove it."
                    )
    return names, listed("sbml_files")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)


def _of_version_2(index: dict[str, Any], path: Path) -> tuple[dict[str, list[str]], list[str]]:
    models = index["model_files"].values()
    others = [each["language"] for each in models if each["language"].lower() != "sbml"]
    if others:
        raise InputError(f"{path} has a model in {others[0]}. Only SBML is supported; export it.")
    names = {kind: index.get(f"{kind}_files") or [] for kind in _KINDS}
    return names, [each["location"] for each in models]
