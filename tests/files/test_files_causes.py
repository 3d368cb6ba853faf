"""Common files that cannot be used are refused with their cause."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from files_kit import NAMES, P, Shell, Y, Z, frame, save

BEST = np.argsort(-Z)[:, :3]
TOP = np.take_along_axis(Z, BEST, 1)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    return Shell(tmp_path, monkeypatch, capsys)


def workbook(stored, *, column=1, heading="predicted", calculation='fullCalcOnLoad="1"'):
    """A table with formulas in `column`, whose stored value in each row is `stored(number)`."""
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append([*NAMES, "label", heading][: max(5, column + 1)])
    rows = np.c_[Z, Y, Z.argmax(1)][:, : max(5, column + 1)].tolist()
    for i, row in enumerate(rows):
        book.active.append([*row[:column], f"={i}+0", *row[column + 1 :]])
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("a.xlsx", "w") as archive:
        for name in plain.namelist():
            text = plain.read(name).decode().replace('fullCalcOnLoad="1"', calculation)
            text = text.replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for i, row in enumerate(rows):
                text = text.replace(f"<f>{i}+0</f><v></v>", f"<f>{i}+0</f><v>{stored(row[column])}</v>")
            archive.writestr(name, text)
    return "a.xlsx"


@pytest.mark.parametrize("column", [0, 1, 4])
@pytest.mark.parametrize(("value", "calculation"), [("", ""), (0, 'fullCalcOnLoad="1"'), (0, 'calcOnSave="0"')])
def test_formulas_that_were_never_calculated(shell, column, value, calculation):
    error = shell.refuses(workbook(lambda _: value, column=column, calculation=calculation))
    assert f"never calculated, first in row 2, column {column + 1}" in error


@pytest.mark.parametrize("column", [1, 4])
@pytest.mark.parametrize("calculation", ["", 'fullCalcOnLoad="1"'])
def test_formulas_with_their_values(shell, column, calculation):
    shell.calibrates(workbook(float, column=column, calculation=calculation))


def test_formulas_in_a_column_that_is_not_read(shell):
    shell.calibrates(workbook(lambda _: 0, column=5))
    assert "never calculated" in shell.refuses(workbook(lambda _: 0, column=5, heading="yak"))


def test_probabilities_of_one_class_against_the_rest(shell):
    sigmoids = 1 / (1 + np.exp(-Z))
    assert "one-vs-rest" in shell.refuses(save(frame(sigmoids, "prob_{}", label=Y)))
    shell.calibrates(save(frame(P, "prob_{}", label=Y)))
    np.save("a.npy", sigmoids)
    assert "divide each row by its sum" in shell.run("predict p a.npy --probs", 1).err


def test_several_passes(shell):
    torch.save({"logits": torch.tensor(np.stack([Z, Z])), "labels": torch.tensor(Y)}, "a.pt")
    assert "average" in shell.refuses("a.pt")


@pytest.mark.parametrize("rows", [1, 2])
def test_an_identifier_in_a_very_short_table(shell, rows):
    shell.calibrates(save(frame(label=Y)))
    short = frame().head(rows)
    short.insert(0, "case", [7, 9][:rows])
    assert "--id-key" in shell.run(f"predict p {save(short)}", 1).err
    assert shell.run("predict p a.csv --id-key case").out.startswith("0 7: ")


@pytest.mark.parametrize(
    "arrays",
    [
        {"scores": TOP, "indices": BEST},
        {"values": TOP, "indices": BEST},
        {"topk_probs": np.exp(TOP), "topk_ids": BEST},
        {"logits": TOP, "top_classes": np.array(NAMES)[BEST]},
        {"logits": TOP[:, ::-1], "idx": BEST[:, ::-1]},
        {"logits": TOP},
    ],
)
def test_only_the_best_scores(shell, arrays):
    np.savez("a.npz", labels=Y, **arrays)
    assert "top 3" in shell.refuses("a.npz")


def test_all_scores_beside_their_ranking(shell):
    np.savez("a.npz", logits=Z, labels=Y, indices=np.argsort(-Z), top_ids=BEST, top_k_scores=TOP)
    shell.calibrates("a.npz")


@pytest.mark.parametrize("mark", [",", " ", "\u00a0", "'"])
@pytest.mark.parametrize("counts", [(12500, 3100, 800, 7), (7, 90, 3100, 1250000), (12500, 3100, 3050, 1200)])
@pytest.mark.parametrize("layout", ["alone", "headed", "named"])
def test_counts_with_thousands_separators(shell, mark, counts, layout):
    lines = [f"{count:,}".replace(",", mark) for count in counts]
    if layout == "named":
        lines = [f"{name};{line}" for name, line in zip(NAMES, lines, strict=True)]
    Path("counts.csv").write_text("\n".join(["count"] * (layout == "headed") + lines), "utf-8")
    assert "thousands" in shell.refuses(f"{save(frame(label=Y))} --counts counts.csv")


def test_the_default_method_points_to_the_one_to_start_with(shell):
    np.savez("a.npz", logits=Z, labels=Y, class_counts=[500, 300, 150, 50])
    (note,) = [line for line in shell.run("calibrate a.npz -o p").err.splitlines() if "start with" in line]
    flags = note[note.index("--score") :].rstrip(".")
    out, err = shell.run(f"calibrate a.npz -o p {flags}")
    assert "PAS + PartialPooling" in out
    assert "start with" not in err
