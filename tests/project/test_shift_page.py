"""The benchmark behind docs/shift.md, and the page's table of what goes together."""

import re

import pytest
import shift
import torch
from manual import ROOT

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs

PAGE = (ROOT / "docs/shift.md").read_text(encoding="utf-8")


def figures(text):
    """Each number in the tables that are headed "Calibration", as (row, column, value)."""
    found = []
    for table in re.findall(r"^\| Calibration .*\n(?:\|.*\n)+", text, flags=re.M):
        header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        found += [(row[0], header[index], float(row[index])) for row in rows for index in range(1, len(header))]
    return found


def test_the_pages_tables_are_what_the_benchmark_prints(capsys):
    """To within the noise of a fifth of the trials."""
    noise = {"AvgSize": {"rel": 0.15}, "Error of the mix": {"abs": 0.02}, "Falls short %": {"rel": 0.2, "abs": 4}}
    shift.main(["--trials", "10"])
    printed = figures(capsys.readouterr().out)
    assert len(printed) == 42
    assert figures(PAGE) == [
        (row, column, pytest.approx(value, **noise.get(column, {"abs": 2}))) for row, column, value in printed
    ]


def test_rows_are_numbered_within_their_class():
    labels = torch.tensor([2, 0, 2, 2, 0, 4])
    places = shift.places_in_class(labels)
    assert [sorted(places[labels == label].tolist()) for label in (0, 2, 4)] == [[0, 1], [0, 1, 2], [0]]


DATA = simulated_outputs(rows=600, num_classes=4, mu=2)
ARGUMENTS = {"PartitionWise": [[0, 0, 1, 1]], "TailAware": [DATA.class_counts], "InterpQ": [0.9]}
ARGUMENTS |= {"PartialPooling": [[0, 0, 1, 1]], "CoverageFloor": [[0, 0, 1, 1], 0.7]}


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("tool", ["weights", "groups", "confidence"])
def test_each_tool_takes_the_quantiles_that_the_page_lists(tool):
    classes = {name: value for name in tacp.__all__ if isinstance(value := getattr(tacp, name), type)}
    kinds = {name for name, kind in classes.items() if issubclass(kind, tacp.Quantile)} - {"Quantile"}
    rows = {"weights": {"weights": torch.ones(600)}, "groups": {"groups": torch.arange(600) % 2}}.get(tool, {})
    taken = set()
    for name in kinds:
        quantile = getattr(tacp, name)(*ARGUMENTS.get(name, []))
        try:
            predictor = tacp.ConformalPredictor(tacp.LAC(), None, quantile, confidence=None if rows else 0.95)
            predictor.calibrate(DATA.logits, DATA.labels, **rows)
        except ValueError:
            continue
        taken.add(name)
    listed = re.search(rf"^\| `{tool}` \| (.*?) \|", PAGE.split("## What goes together")[1], flags=re.M)[1]
    assert len(kinds) == 10
    assert taken == (kinds if listed == "All" else set(re.findall(r"`(\w+)`", listed)))
