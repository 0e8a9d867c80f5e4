"""Imports point down the table in docs/architecture.md, and never round in a circle."""

import ast
import graphlib
from pathlib import Path

import smcdar_jax

ROOT = Path(smcdar_jax.__file__).parent
LAYERS = (
    "errors methods core evaluation results modelling emulation kernels paper auto run models "
    "integrations cli"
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


def test_imports_point_down():
    def layer(name):
        return LAYERS.split().index(name.partition(".")[0])

    assert not [(a, b) for a, needed in GRAPH.items() for b in needed if layer(b) > layer(a)]
    assert not [
        b for a, needed in GRAPH.items() for b in needed if a[:4] == "auto" and b[:5] == "paper"
    ]


def test_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)
