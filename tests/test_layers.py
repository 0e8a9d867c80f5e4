"""Imports point down the table in docs/reference/architecture.md, and never round in a circle.

Tests of the default method use the public API, so that they outlive a change to its parts.
"""

import ast
import graphlib
import re
from pathlib import Path

import smcdar_jax

ROOT = Path(smcdar_jax.__file__).parent
LAYERS = (
    "errors limits methods tables core evaluation results modelling emulation kernels paper auto "
    "run models integrations cli"
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if not (path.parent == ROOT and path.name.startswith("__"))
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("smcdar_jax."):
            home = node.module.removeprefix("smcdar_jax.")
            yield from (
                f"{home}.{n.name}" if f"{home}.{n.name}" in MODULES else home for n in node.names
            )


GRAPH = {name: set(imports(path)) for name, path in MODULES.items()}
# The one exception: a `Model.from_*` method imports its front door when it is called.
UPWARDS = {
    ("modelling.model", "integrations.pymc.model"),
    ("modelling.model", "integrations.petab"),
}


def test_imports_point_down():
    def layer(name):
        return LAYERS.split().index(name.partition(".")[0])

    found = {(a, b) for a, needed in GRAPH.items() for b in needed if layer(b) > layer(a)}
    assert found == UPWARDS
    assert not [
        b for a, needed in GRAPH.items() for b in needed if a[:4] == "auto" and b[:5] == "paper"
    ]


def test_a_front_door_is_imported_only_when_it_is_called():
    top = ast.parse(MODULES["modelling.model"].read_text(encoding="utf-8")).body
    assert not [n for n in top if isinstance(n, ast.ImportFrom) and "integrations" in n.module]


def test_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_only_the_tests_of_its_parts_reach_inside_the_default_method():
    def names(node):
        if isinstance(node, ast.ImportFrom):
            return [f"{node.module}.{each.name}" for each in node.names]
        if isinstance(node, ast.Import):
            return [each.name for each in node.names]
        # A monkeypatch names its target in a string, or by attributes.
        return [ast.unparse(node)] if isinstance(node, ast.Constant | ast.Attribute) else []

    inside = re.compile(r"\b((smcdar_jax|smc)\.(auto|emulation)|tests\.parts)\b")
    tests = Path(__file__).parent
    found = {
        path
        for path in tests.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if any(map(inside.search, names(node)))
    }
    assert [path.name for path in found if path.parent != tests / "parts"] == []
