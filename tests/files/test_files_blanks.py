"""Rows that nobody has labelled: the other rows keep their labels, and every result says what it left out."""

import argparse
import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files_kit import FILES, NAMES, ORDER, WORDS, Shell, Y, Z, frame, save

import tacp_torch as tacp
from tacp_torch.cli import audit
from tacp_torch.cli.work.saved import load_matching_outputs
from tacp_torch.files import read_outputs

BLANK = (ORDER < 20) | (np.arange(120) == 0)
EXPECTED = np.where(BLANK, -100, Y).tolist()


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    found = Shell(tmp_path, monkeypatch, capsys)
    tacp.ConformalPredictor(tacp.LAC(), alpha=0.3).calibrate(Z, Y).save("p")
    return found


def with_none(labels):
    return [None if blank else label for blank, label in zip(BLANK, labels.tolist(), strict=True)]


def for_audit(arguments):
    parser = argparse.ArgumentParser()
    audit.add_arguments(parser)
    args = parser.parse_args(["p", *arguments.split(), "--device", "cpu"])
    return load_matching_outputs(args, tacp.load("p"), drop_padding=True)[0]


@pytest.mark.parametrize("labels", [Y, WORDS])
@pytest.mark.parametrize("mark", ["", "NA", "nan", "NaN", "#N/A", "null", "None", "<NA>"])
def test_marks_in_text(shell, labels, mark):
    save(frame(label=with_none(labels)), na_rep=mark)
    assert for_audit("a.csv").labels.tolist() == EXPECTED
    assert f"{BLANK.sum()} of 120 rows have no label" in shell.refuses("a.csv")


@pytest.mark.parametrize("labels", [Y, WORDS])
@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "null.jsonl", "missing.jsonl", "a.json", "a.npz"])
def test_other_formats(shell, labels, name):
    table = frame(label=with_none(labels))
    records = [
        {**row, "label": label} for row, label in zip(frame().to_dict("records"), with_none(labels), strict=True)
    ]
    if name == "a.xlsx":
        pytest.importorskip("openpyxl")
        table.to_excel(name, index=False)
    elif name == "a.parquet":
        pytest.importorskip("pyarrow")
        table.to_parquet(name)
    elif name == "a.json":
        Path(name).write_text(json.dumps({"logits": Z.tolist(), "labels": with_none(labels), "classes": NAMES}))
    elif name == "a.npz":
        np.savez(name, logits=Z, labels=np.where(BLANK, np.nan if labels is Y else "", labels), classes=NAMES)
    else:
        if name == "missing.jsonl":
            records = [{key: cell for key, cell in row.items() if cell is not None} for row in records]
        Path(name).write_text("\n".join(map(json.dumps, records)))
    found = for_audit(name)
    assert (found.labels.tolist(), found.padding_rows, found.logits.shape) == (EXPECTED, 0, (120, 4))


def test_labels_in_a_file_of_their_own(shell):
    save(frame(file=FILES))
    save(pd.DataFrame({"file": FILES, "label": with_none(WORDS)}).iloc[ORDER], "joined.csv")
    assert for_audit("a.csv --labels joined.csv").labels.tolist() == EXPECTED
    Path("lone.txt").write_text("\n".join("" if row in (5, 6) else str(label) for row, label in enumerate(Y)))
    assert for_audit("a.csv --labels lone.txt").labels.tolist() == [*Y[:5], -100, -100, *Y[7:]]
    for header in (True, False):
        save(pd.DataFrame({"label": with_none(Y)[::-1]}), "lone.csv", header=header)
        assert for_audit("a.csv --labels lone.csv").labels.tolist() == EXPECTED[::-1]
    Path("short.txt").write_text("".join(f"{label}\n" for label in Y[1:]) + "\n")
    assert "119 labels for 120 rows" in shell.run("audit p a.csv --labels short.txt", 1).err


def test_a_class_may_be_called_none(shell):
    names = np.array(["None", "mild", "NA", "severe"])
    save(pd.DataFrame(Z, columns=names).assign(label=with_none(names[Y])))
    assert read_outputs("a.csv", need_labels=False).labels.tolist() == EXPECTED


@pytest.mark.filterwarnings("ignore:Left out")
def test_an_audit_keeps_blanks_and_counts_padding(shell):
    padding = ORDER >= 110
    np.savez(
        "a.npz", logits=np.where(padding[:, None], np.nan, Z), labels=np.select([padding, BLANK], [-100, np.nan], Y)
    )
    found = for_audit("a.npz")
    assert (found.labels.tolist(), found.padding_rows) == (np.array(EXPECTED)[~padding].tolist(), 10)


def test_an_audit_never_goes_on_without_faulty_labels(shell):
    save(frame(label=np.where(ORDER == 3, "dgo", WORDS)))
    assert "'dgo'" in shell.run("audit p a.csv", 1).err
    save(frame(label=with_none(Y)))
    assert "--unknown-index -1" in shell.run("audit p a.csv --unknown-index -100", 1).err


def test_predict_reports_on_the_labelled_rows(shell):
    save(frame(site=ORDER % 2, label=with_none(Y)))
    hits = tacp.load("p")(Z).numpy()[np.arange(120), Y]
    out, err = shell.run("predict p a.csv --format json --groups-key site")
    report = json.loads(out)
    assert (len(report["sets"]), report["unlabelled_rows"]) == (120, BLANK.sum())
    assert report["coverage"] == pytest.approx(hits[~BLANK].mean())
    assert report["group_coverage"]["1"] == pytest.approx(hits[~BLANK & (ORDER % 2 == 1)].mean())
    assert f"leaves out {BLANK.sum()} rows" in err
    assert f"is {(Z.argmax(1) == Y)[~BLANK].mean():.1%} on the {(~BLANK).sum()} rows with a label" in err
    rows = csv.DictReader(io.StringIO(shell.run("predict p a.csv --format csv --groups-key site").out))
    assert [row["covered"] for row in rows] == np.where(BLANK, "", hits.astype(int).astype(str)).tolist()


def test_predict_with_no_label_at_all(shell):
    report = json.loads(shell.run(f"predict p {save(frame(label=None))} --format json").out)
    assert (report["unlabelled_rows"], "coverage" in report) == (120, False)


def test_results_state_the_padding(shell):
    save(frame(label=EXPECTED))
    words = f"leaves out {BLANK.sum()} of the file's 120 rows"
    assert words in shell.run("calibrate a.csv -o q").out
    out = shell.run("compare a.csv --trials 2 --methods standard --scores lac --json report.json").out
    assert words in " ".join(out.split())
    assert words in Path("report.json").read_text()
