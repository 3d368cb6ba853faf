"""No name, argument, command or flag that a release made public is gone or has changed."""

import public_names
import pytest
from public_names import breaks, command_breaks, is_command, path_of, read_signature, signature_breaks

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs

STORED = public_names.stored_lines()
NAMES = [line for line in STORED if not is_command(line)]
COMMANDS = [line for line in STORED if is_command(line)]
SCORES = ["lac", "aps", "topk", "raps", "saps", "margin", "pas"]
METHODS = [
    *("standard", "partition-wise", "tacp", "classwise", "clustered", "rc3p", "rc3p-relaxed", "stacp", "pas"),
    *("interpq", "label-weighted", "tail-aware", "tail-aware-bands", "partition-wise-bands", "pas-bands"),
    *("partial-pooling", "pas-pooling", "coverage-floor", "pas-floor"),
]


def test_every_stored_name_takes_the_calls_that_it_took():
    assert [f"{path_of(line)}: {problem}" for line in NAMES for problem in breaks(line)] == []


def test_every_stored_command_takes_the_flags_that_it_took():
    assert command_breaks(COMMANDS, public_names.command_lines()) == []


def test_every_exported_name_and_every_flag_is_stored():
    offered = {*public_names.exported_paths(), *public_names.command_lines()}
    assert offered - {*map(path_of, NAMES), *COMMANDS} == set(), "Add them: python tests/kit/public_names.py"


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
def test_a_comparison_takes_the_released_names_and_gives_tables_in_three_forms():
    data = simulated_outputs(rows=200, num_classes=6)
    options = {"class_counts": data.class_counts, "trials": 2}
    by_score = tacp.compare(data.logits, data.labels, scores=SCORES, methods="standard", **options)
    assert len(by_score.entries) == len(SCORES)
    by_method = tacp.compare(data.logits, data.labels, scores="lac", methods=METHODS, floor=0.7, **options)
    assert {entry.method for entry in by_method.entries} == set(METHODS)
    table = by_method.tables()[0]
    assert all("Standard" in text for text in (table.markdown(), table.latex(), table.text()))


@pytest.mark.parametrize(
    ("new", "problem"),
    [
        ("(a, b=1, *, c=2)", None),
        ("(a, b=1, *, d=None, c=2)", None),
        ("(a=0, b=1, c=2, **more)", None),
        ("(a, b=1)", "`c` is gone"),
        ("(a, b=1, **c)", "`c` is gone"),
        ("(a, d=0, b=1, *, c=2)", "`b` has lost its position"),
        ("(a, *, b=1, c=2)", "`b` has lost its position"),
        ("(a, /, b=1, *, c=2)", "`a` is no longer a keyword"),
        ("(a, b, *, c=2)", "`b` has lost its default"),
        ("(a, b=1, *, c=3)", "the default of `c` was 2, and is 3"),
        ("(a, b=1, *, c=2, d)", "`d` is new and has no default"),
    ],
)
def test_which_changes_of_a_signature_count(new, problem):
    found = signature_breaks(read_signature("(a, b=1, *, c=2)"), read_signature(new))
    assert found == ([problem] if problem else [])


@pytest.mark.parametrize(
    "line", ["tacp_torch.never", "tacp_torch.never.existed()", "tacp_torch.Score.never", "tacp_torch.Score.grid"]
)
def test_a_missing_name_counts_and_so_does_an_attribute_that_became_a_method(line):
    assert len(breaks(line)) == 1


@pytest.mark.parametrize(
    ("offered", "count"),
    [
        (["tacp run <1> VALUE", "tacp run --n VALUE ...", "tacp run --new", "tacp new <1> VALUE (required)"], 0),
        (["tacp run <1> VALUE (required)"], 1),
        (["tacp run <1> VALUE (required)", "tacp run --n"], 1),
        (["tacp run <1> VALUE (required)", "tacp run --n VALUE", "tacp run --new VALUE (required)"], 1),
    ],
)
def test_which_changes_of_a_command_count(offered, count):
    stored = ["tacp run", "tacp run <1> VALUE (required)", "tacp run --n VALUE"]
    assert len(command_breaks(stored, ["tacp run", *offered])) == count
