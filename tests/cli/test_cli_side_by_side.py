"""`tacp compare` on several files, and its tables for a paper."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.data import simulated_outputs

POOLS = {"a": simulated_outputs(rows=600, num_classes=10), "b_2": simulated_outputs(rows=400, num_classes=6, mu=10)}
FILES = ["a.npz", "b_2.npz"]
QUICK = ["--trials", "3", "--scores", "lac", "--methods", "standard", "pas-bands"]


def save(path, data, **changes):
    arrays = {"logits": data.logits, "labels": data.labels, "class_counts": data.class_counts} | changes
    np.savez(path, **{name: values.numpy() for name, values in arrays.items()})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in POOLS.items():
        save(name, data)


@pytest.mark.parametrize("options", [QUICK, [*QUICK, "--frontier"], ["--trials", "3"]])
def test_each_file_shows_what_it_shows_alone(options, capsys):
    written = ["--json", "o.json"] if options != ["--trials", "3"] else []
    assert main(["compare", *FILES, *options, *written, "--percentiles", "--latex", "o.tex"]) == 0
    together = capsys.readouterr().out
    assert re.search(r"^ +a +b_2$", together, flags=re.M)
    assert together.count("P95") == 2
    assert re.search(r"\\multicolumn\{\d\}\{c\}\{b\\_2\}.*\\textbf", Path("o.tex").read_text(), flags=re.S)
    reports = json.loads(Path("o.json").read_text())["comparisons"] if written else []

    for place, file in enumerate(FILES):
        assert main(["compare", file, *options, *written]) == 0
        alone = capsys.readouterr().out
        assert "P95" not in alone
        for line in re.findall(r"^(?:Recommended|Note|    tacp calibrate).*", alone, flags=re.M):
            assert line in together
        if written:
            assert reports[place] == json.loads(Path("o.json").read_text())


def test_the_csv_and_the_picture_have_every_file():
    pytest.importorskip("matplotlib")
    assert main(["compare", *FILES, *QUICK, "--csv", "o.csv", "--plot", "o.svg"]) == 0
    rows = csv.DictReader(Path("o.csv").read_text().splitlines())
    assert [row["data"] for row in rows] == ["a.npz", "a.npz", "b_2.npz", "b_2.npz"]
    assert {"a", "b_2"} <= set(re.findall(r"<!-- (.*?) -->", Path("o.svg").read_text()))


def test_one_file_gives_latex_that_names_the_rows_left_out(capsys):
    labels = POOLS["a"].labels.clone()
    labels[:50] = -100
    save("a", POOLS["a"], labels=labels)
    assert main(["compare", "a.npz", *QUICK, "--percentiles", "--latex", "o.tex"]) == 0
    out, latex = capsys.readouterr().out, Path("o.tex").read_text()
    assert (out.count("Median size"), out.count("leaves out 50")) == (2, 1)
    assert (latex.count("Median size"), latex.count("leaves out 50")) == (2, 2)


def test_files_of_one_name_are_told_apart_by_their_folders(capsys):
    Path("new").mkdir()
    save("new/a", POOLS["b_2"])
    assert main(["compare", "a.npz", "new/a.npz", *QUICK]) == 0
    assert re.search(r"^ +a\.npz +new/a\.npz$", capsys.readouterr().out, flags=re.M)


def test_an_error_names_its_file(capsys):
    save("flat", POOLS["a"], class_counts=POOLS["a"].class_counts * 0 + 1)
    assert main(["compare", "a.npz", "flat.npz", *QUICK, "--eta", "0.92"]) == 1
    assert "error: flat.npz: With --eta 0.92" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a.npz", "a.npz"], "named twice"),
        (["a.npz", "c.npz"], "c.npz: No such file"),
        (["a.npz", "broken.npz"], "broken.npz"),
        ([*FILES, "--latex", "b_2.npz"], "would overwrite an input"),
        (["a.npz", "--methods", "paper", "b_2.npz"], "Put FILE before the options"),
    ],
)
def test_mistakes_show_before_any_trial(words, message, capsys, monkeypatch):
    monkeypatch.delattr(tacp.Pool, "run")
    Path("broken.npz").write_bytes(b"PK")
    assert main(["compare", *words]) == 1
    assert message in capsys.readouterr().err
