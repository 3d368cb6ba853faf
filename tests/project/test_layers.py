"""Imports point down the table of `docs/architecture.md`, and never in a circle."""

import ast
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import tacp_torch as tacp

PACKAGE = Path(tacp.__file__).parent
LAYERS = [
    {"support"},
    {"ops"},
    {"scores", "penalties", "quantiles", "metrics", "longtail", "prior", "scaling", "training"},
    {"engine"},
    {"saving"},
    {"predictor"},
    {"lightning", "trials", "serving", "export", "monitoring"},
    {"cli", "plots", "comparison", "data", "files", "__main__"},
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports_of(tree):
    """Every module of ours that `tree` imports, inside functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "tacp_torch":
            base = node.module.removeprefix("tacp_torch").lstrip(".")
            for alias in node.names:
                inner = f"{base}.{alias.name}".lstrip(".")
                yield from [inner] if inner in MODULES else [base] * bool(base)


def layer(module):
    return next(place for place, names in enumerate(LAYERS) if module.split(".")[0] in names)


def test_imports_point_down_and_name_modules_that_exist():
    pairs = [(name, other) for name, tree in MODULES.items() for other in imports_of(tree)]
    assert len(pairs) > 300
    assert [pair for pair in pairs if pair[1] not in MODULES] == []
    assert [pair for pair in pairs if layer(pair[0]) < layer(pair[1])] == []


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({name: set(imports_of(tree)) for name, tree in MODULES.items()}).static_order()
    assert set(order) == set(MODULES)


def test_few_modules_are_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 9


def test_only_ops_asks_where_it_runs():
    asking = {"on_host", "in_graph", "is_cpu", "is_cuda", "is_compiling", "is_exporting", "SHORTCUTS"}
    for name, tree in MODULES.items():
        if layer(name) < 7 and name.split(".")[0] not in ("ops", "lightning"):
            assert not asking & {getattr(node, "id", getattr(node, "attr", None)) for node in ast.walk(tree)}, name


def test_the_environment_turns_the_shortcuts_off():
    code = "import torch; from tacp_torch.ops.placement import on_host; assert not on_host(torch.ones(1))"
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "TACP_SHORTCUTS": "0"}, check=True)
