"""Tables for a paper: percentiles of size, data sets side by side, and LaTeX."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch

import tacp_torch as tacp
from tacp_torch.comparison.tables import Spread, Table
from tacp_torch.data import simulated_outputs

DENSE = simulated_outputs(rows=800, num_classes=10, mu=20)
SPARSE = simulated_outputs(rows=600, num_classes=100, mu=5)
AWKWARD = r'=50%_of $x$ & \input{y} <b>|# ~^ "β" --中 ą'


def measure(data, methods, call=tacp.compare, **options):
    options = {"class_counts": data.class_counts, "scores": "lac", "trials": 9, **options}
    return call(data.logits, data.labels, methods=methods, **options)


@pytest.fixture(scope="module")
def found():
    return {
        "dense": measure(DENSE, ["standard", "rc3p", "classwise"], alpha=0.2),
        "sparse": measure(SPARSE, ["standard", "partition-wise", "rc3p"], class_counts=None),
    }


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.6])
def test_percentiles_are_those_of_the_sets(alpha):
    predictor, splits = tacp.ConformalPredictor(tacp.LAC(), alpha=alpha), tacp.random_splits(600, trials=3)
    result = tacp.run_trials(predictor, SPARSE.logits, SPARSE.labels, splits)
    for trial, split in enumerate(splits):
        sizes = predictor.calibrate(SPARSE.logits[split], SPARSE.labels[split])(SPARSE.logits[~split]).sum(-1)
        expected = np.percentile(sizes.numpy(), [50, 95], method="inverted_cdf").tolist()
        assert [result.median_size[trial].item(), result.p95_size[trial].item()] == expected


@pytest.mark.parametrize("dtype", [torch.int32, torch.float32])
def test_percentiles_at_their_edges(dtype):
    by_size = torch.zeros(3, 4, 2, dtype=dtype)
    by_size[0, :, 1] = torch.tensor([50, 45, 0, 5])
    by_size[1, :, 0] = torch.tensor([49, 45, 0, 6])
    result = tacp.TrialResult(0.1, by_size[:, 1:], by_size, {})
    torch.testing.assert_close(result.median_size, torch.tensor([0, 1, torch.nan]), equal_nan=True)
    torch.testing.assert_close(result.p95_size, torch.tensor([1, 3, torch.nan]), equal_nan=True)


def test_tables_show_percentiles_on_request(found):
    comparison = found["dense"]
    assert "P95" not in str(comparison)
    table = comparison.tables(percentiles=True)[0]
    assert table.columns[3:6] == ["AvgSize", "Median size", "P95 size"]
    assert table.rows[0][5].mean == pytest.approx(comparison.records()[0]["p95_size"])

    (entry, *_) = comparison.entries
    stored = replace(entry, figures={name: v for name, v in entry.figures.items() if name != "p95_size"})
    assert str(replace(comparison, entries=[stored]).tables(percentiles=True)[0].rows[0][5]) == "n/a"


def test_the_best_is_bold_unless_it_under_covers(found):
    standard, rc3p = found["dense"].entries[:2]

    def with_size(entry, size, **changes):
        return replace(entry, figures=entry.figures | {"avg_size": torch.full([9], size)}, **changes)

    entries = [with_size(standard, 2.001), with_size(standard, 2.004), with_size(standard, 2.01)]
    entries.append(with_size(rc3p, 1.0, under_covers=True))
    latex = replace(found["dense"], entries=entries).tables()[1].latex()
    rows = [line.split(" & ") for line in latex.splitlines() if line.startswith("LAC")]
    assert [row[3].startswith(r"\textbf{2.00") for row in rows] == [True, True, False, False]
    assert not any("textbf" in cell for cell in [*rows[3], *(row[4] for row in rows)])  # nor is any coverage


def test_the_caption_and_the_label(found):
    table = found["sparse"].tables()[0]
    assert r"\label{tab:head-tail-coverage}" in table.latex()
    latex = table.latex(caption="Top 5% of A&B", label="tab:my_table")
    assert r"\caption{Top 5\% of A\&B. 9 half splits of 600 rows in 100 classes, at $\alpha$ = 0.1" in latex
    assert latex.index(r"\caption") < latex.index(r"\label{tab:my_table}")
    with pytest.raises(ValueError, match="`label`"):
        table.latex(label="a}b")


def test_a_long_table_goes_on_over_pages():
    latex = Table("Long", ["n"], [[number] for number in range(80)]).latex()
    assert (latex.count(r"\begin{table}"), latex.count(r"\label")) == (3, 1)
    assert re.findall(r"^(\d+) \\\\", latex, flags=re.M) == [str(number) for number in range(80)]


def test_side_by_side_matches_rows_and_keeps_each_ones_marks(found):
    table = tacp.side_by_side(found, figures=["cov_gap", "avg_size"])
    assert table.spans == [("", 2), ("dense", 2), ("sparse", 3)]
    rows = {row[1]: row[2:] for row in table.rows}
    assert list(rows) == ["Standard", "Partition-Wise", "RC3P *", "Classwise"]
    dense, sparse = (comparison.entry("rc3p") for comparison in found.values())
    assert (dense.under_covers, sparse.under_covers) == (False, True)
    cells = [dense.cell("cov_gap"), dense.cell("avg_size"), "!", sparse.cell("cov_gap"), sparse.cell("avg_size")]
    assert rows["RC3P *"] == cells
    assert rows["Classwise"][2:] == ["", "–", "–"]
    assert re.search(r"dense: .* α = 0.2.*\nsparse: .* α = 0.1", str(table))
    assert "| dense: CovGap | dense: AvgSize |" in table.markdown()
    assert r"\cmidrule(lr){3-4} \cmidrule(lr){5-7}" in table.latex()
    assert "Median size" in tacp.side_by_side(found, percentiles=True).columns


def test_frontiers_side_by_side_point_at_their_recommendations():
    fronts = {name: measure(data, "pas", tacp.frontier) for name, data in (("a", DENSE), ("b", SPARSE))}
    table = tacp.side_by_side(fronts, figures="avg_size")
    for front, place in zip(fronts.values(), (2, 4), strict=True):
        assert [row[1] for row in table.rows if row[place] == ">"] == [front.recommendation.entry.label]
    assert "–" not in {cell for row in table.rows for cell in row}


def test_side_by_side_refuses_what_it_cannot_show(found):
    for given, options, message in [
        (list(found.values()), {}, "dictionary"),
        ({}, {}, "empty"),
        ({"a": DENSE}, {}, "`compare`"),
        (found, {"figures": ["size"]}, "'avg_size'"),
        (found, {"figures": []}, "empty"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tacp.side_by_side(given, **options)


def test_a_note_starts_no_list_in_markdown():
    notes = ["+ stated.", "- mine failed.", "1. try failed."]
    lines = Table("T", ["a"], [[Spread(1, 0)]], notes).markdown().split("\n\n")[2:]
    assert lines == [r"\+ stated.", r"\- mine failed.", "1\\. try failed.\n"]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_the_latex_compiles(packages, tmp_path):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True, check=False).returncode:
        pytest.skip("needs LaTeX's booktabs")
    comparison = measure(DENSE, {AWKWARD: "standard", "[1] *": "classwise"})
    tables = [*comparison.tables(percentiles=True), tacp.side_by_side({AWKWARD: comparison, "b": comparison})]
    tables.append(Table("Letters", ["c"], [["".join(map(chr, range(i, i + 16)))] for i in range(0, 0x400, 16)]))
    body = "".join(table.latex(caption=f"{AWKWARD} {number}") for number, table in enumerate(tables))
    source = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-2000:]
