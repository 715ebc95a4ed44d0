"""Imports run one way, and names that differ mean things that differ."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from support import ROOT

#: Lowest first. A package imports only from those before it; plain modules are below all.
LAYERS = [
    "problem",
    "subsolvers",
    "oracle",
    "search",
    "atoms",
    "reading",
    "routes",
    "modeling",
    "solver",
    "study",
    "bench",
    "commands",
    "cli",
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in sorted((ROOT / "pyomo_ulo").rglob("*.py"))
    if path.name != "__init__.py"
}


def imports(module):
    """Every import counts: those inside functions, and those for type checkers."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in TREES else node.module


def layer(module):
    name = module.split(".")[1]
    return LAYERS.index(name) if name in LAYERS else -1


def test_every_package_has_a_layer():
    assert {name.split(".")[1] for name in TREES if name.count(".") > 1} <= set(LAYERS)


def test_no_module_imports_from_above():
    upward = [(m, i) for m in TREES for i in imports(m) if i in TREES and layer(i) > layer(m)]
    assert upward == []


def test_there_is_no_circle():
    graph = {module: set(imports(module)) & set(TREES) for module in TREES}
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


@pytest.mark.parametrize("package", ["problem", "search"])
def test_knows_no_pyomo(package):
    inside = [module for module in TREES if module.split(".")[1] == package]
    assert [(m, i) for m in inside for i in imports(m) if i.split(".")[0] == "pyomo"] == []


def test_no_two_modules_or_classes_share_a_name():
    modules = Counter(module.split(".")[-1] for module in TREES)
    del modules["route"]  # the entry of each route
    classes = Counter(
        node.name.lstrip("_")
        for tree in TREES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in (modules + classes).items() if count > 1] == []
