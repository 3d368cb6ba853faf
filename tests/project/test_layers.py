"""Imports point down the table of `docs/architecture.md`, and never in a circle."""

import ast
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tacp_torch as tacp

PACKAGE = Path(tacp.__file__).parent
LAYERS = [
    {"support"},
    {"ops"},
    {"scores", "penalties", "quantiles", "metrics", "longtail", "prior", "scaling", "training"},
    {"engine"},
    {"saving"},
    {"predictor"},
    {"calibrator", "gate", "trials", "serving", "export", "monitoring", "refitting"},
    {"lightning", "cli", "plots", "comparison", "data", "files", "__main__"},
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


def questions_in(tree):
    """The names in `tree` by which code can tell a graph from an eager call, or one device from another."""
    of_graphs = {"in_graph", "in_export", "sorts_slowly", "compiler", "jit", "onnx", "_C"}
    of_devices = {"on_host", "SHORTCUTS", "is_cpu", "is_cuda", "is_mps", "cuda"}
    names = {getattr(node, field, None) for node in ast.walk(tree) for field in ("id", "attr", "name")}
    return names & (of_graphs | of_devices)


def test_only_ops_and_the_path_for_graphs_ask_where_they_run():
    below_the_predictor = {name for name in MODULES if layer(name) < 6 or name.startswith("trials")}
    asking = {name for name in below_the_predictor if questions_in(MODULES[name]) and not name.startswith("ops.")}
    assert asking == {"engine.rules.search", "engine.rules.server"}


@pytest.mark.parametrize(
    "code",
    ["torch.compiler.is_compiling()", "from x import in_graph as plain", "torch.jit.is_tracing()", "x.is_cuda"],
)
def test_a_question_is_found_however_it_is_put(code):
    assert questions_in(ast.parse(code))


def test_the_environment_turns_the_shortcuts_off():
    code = "import torch; from tacp_torch.ops.placement import on_host; assert not on_host(torch.ones(1))"
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "TACP_SHORTCUTS": "0"}, check=True)
