"""Files as spreadsheets, terminals and other programs save them."""

import gzip
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files_kit import FILES, NAMES, ORDER, WORDS, P, Shell, Y, Z, advised, frame, save

import tacp_torch as tacp
from tacp_torch.files import read_outputs


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    return Shell(tmp_path, monkeypatch, capsys)


def json_lines(**columns):
    table = pd.DataFrame({"guid": 1000 + 7 * ORDER, **columns, "gold": Y})
    table.to_json("a.jsonl", orient="records", lines=True)
    return "a.jsonl"


FORMS = {"lists": lambda values: values.tolist(), "objects": lambda values: frame(values).to_dict("records")}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("key", ["logits_epoch_4", "logits_fold_1", "teacher_logits", "logits_last_step", "probs_v2"])
def test_a_key_that_says_more_than_logits(shell, key, form):
    shell.calibrates(json_lines(**{key: FORMS[form](P if "probs" in key else Z)}))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("keys", [("logits_epoch_4", "logits_epoch_5"), ("logits_vit", "logits_resnet")])
def test_two_such_keys_are_not_twice_the_classes(shell, keys, form):
    error = shell.refuses(json_lines(**{keys[0]: FORMS[form](Z), keys[1]: FORMS[form](Z / 2)}))
    shell.calibrates(f"a.jsonl {advised(error, '--logits-key')[0]}")
    shell.calibrates(f"a.jsonl --logits-key {keys[0]}")


def test_one_logit_for_each_fold_is_no_list_of_classes(shell):
    table = pd.DataFrame(Z, columns=[f"logit_fold_{k}" for k in range(4)])
    assert "a score for every class" in shell.refuses(save(table.assign(label=Y % 2)))


@pytest.mark.parametrize("control", ["\x1b[32m", "\x00", "\x07", "\x08\x08\x08", "\x0c", "\x1a", "\x1f"])
def test_a_control_character_in_a_note(shell, control):
    text = frame(note="seen @ here", label=WORDS).to_csv(index=False).replace("@", control)
    Path("a.csv").write_text(text)
    shell.calibrates("a.csv")


def test_a_compressed_file_is_still_no_text(shell):
    Path("a.csv.gz").write_bytes(gzip.compress(frame(label=Y).to_csv().encode()))
    assert "compressed" in shell.refuses("a.csv.gz")


def test_windows_1252_is_read_aloud(shell):
    names = np.array(["Bär", "Bår", "œuf – €", "otter"])
    save(frame().set_axis(names, axis=1).assign(label=names[Y]), encoding="cp1252")
    shell.calibrates("a.csv", warning="Windows-1252")
    assert list(tacp.load("p").class_names) == list(names)
    save(pd.DataFrame({"label": names[Y]}), "y.csv")
    shell.calibrates("a.csv --labels y.csv", warning="Windows-1252")


def test_another_code_page_keeps_the_classes_apart(shell):
    names = np.array(["кот", "кит", "Ѓ", "Ќ"])
    save(frame().set_axis(names, axis=1).assign(label=names[Y]), encoding="cp1251")
    shell.calibrates("a.csv", warning="save the file as UTF-8")


def weka(probs, labels):
    lines = ["inst#,actual,predicted,error,distribution,,,"]
    for i, (row, label) in enumerate(zip(probs.tolist(), labels, strict=True)):
        top = np.argmax(row)
        cells = ",".join("*" * int(k == top) + str(p) for k, p in enumerate(row))
        lines.append(f"{i + 1},{label + 1}:{NAMES[label]},{top + 1}:{NAMES[top]},{'+' * int(top != label)},{cells}")
    return "\n".join(lines)


@pytest.mark.parametrize("rows", [Y < 4, Y < 3, Y > 0], ids=["all", "no last class", "no first class"])
def test_the_layout_of_weka(shell, rows):
    Path("a.csv").write_text(weka(P[rows], Y[rows]))
    shell.calibrates("a.csv", P[rows], Y[rows])


@pytest.mark.parametrize("marked", ["*{}", "{}*", "<{}", "({})"])
def test_a_mark_in_every_row_gets_advice_that_leads_to_the_result(shell, marked):
    table = frame(P, "prob_{}", label=WORDS)
    error = shell.refuses(save(table.assign(prob_dog=table.prob_dog.map(marked.format))))
    assert "column 'prob_dog'" in error
    assert "Most rows have such a cell. Write a plain number in each" in error
    shell.calibrates(save(table))


def workbook(name="a.xlsx", **sheets):
    with pd.ExcelWriter(name) as book:
        for title, table in sheets.items():
            table.to_excel(book, sheet_name=title, index=False, startrow=2, startcol=1)
    return name


TABLE = frame(id=1000 + ORDER, taken=pd.Timestamp("2024-03-01"), note=["seen", None] * 60, label=WORDS)


def test_a_workbook_is_read_and_its_sheet_named(shell):
    assert "sheet 'Scores'" in shell.calibrates(workbook(Scores=TABLE, Empty=pd.DataFrame()))
    assert read_outputs(Path("a.xlsx").rename("download")).ids == tuple(map(str, 1000 + ORDER))
    shell.calibrates(workbook(About=pd.DataFrame({"Run": ["by night"]}), Scores=TABLE), warning="'About'")


def test_export_details_and_dates_as_serial_numbers(shell):
    Path("a.csv").write_text("Exported,1 May\nRows,120\n# By night,,,,,,,\n" + TABLE.to_csv(index=False))
    shell.calibrates("a.csv")
    shell.calibrates(workbook(s=TABLE.assign(taken=45352 + ORDER)), warning="'taken'")


def test_of_several_sheets_one_must_be_named(shell):
    error = shell.refuses(workbook(**{"Run #1": TABLE, "Run 2": TABLE[:50]}))
    shell.calibrates(re.search(r"as in (.*)\.$", error)[1])
    shell.calibrates("'a.xlsx#Run 2'", P[:50], Y[:50])
    assert "Found 'Run #1', 'Run 2'" in shell.refuses("a.xlsx#Run")
    assert "overwrite an input" in shell.run("calibrate 'a.xlsx#Run 2' -o a.xlsx", 1).err


def test_labels_and_counts_on_sheets_of_their_own(shell):
    truth = pd.DataFrame({"file": FILES, "label": WORDS}).iloc[ORDER]
    workbook(s=frame(file=FILES), y=truth, n=pd.DataFrame({"class": NAMES[::-1], "count": [1, 2, 3, 4]}))
    found = read_outputs("a.xlsx#s", labels="a.xlsx#y", counts="a.xlsx#n")
    assert (found.labels.tolist(), found.class_counts.tolist()) == (Y.tolist(), [4, 3, 2, 1])


def test_faulty_workbooks(shell, monkeypatch):
    assert "row 5, column 'dog'" in shell.refuses(workbook(s=TABLE.assign(dog=[0.5, "#N/A", *Z[2:, 1]])))
    Path("b.xlsx").write_bytes(Path("a.xlsx").read_bytes()[:-99])
    assert "cut short" in shell.refuses("b.xlsx")
    Path("a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99))
    assert "Save it as .xlsx" in shell.refuses("a.xls")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert 'pip install ".[excel]"' in shell.refuses("a.xlsx")


@pytest.mark.parametrize("shape", [(120,), (120, 1), (12, 10)], ids=["rows", "a column", "tokens"])
def test_predicted_classes_in_place_of_logits_are_named(shell, shape):
    np.savez("a.npz", predictions=Z.argmax(1).reshape(shape), label_ids=Y.reshape(shape))
    error = shell.refuses("a.npz")
    assert "before any argmax" in error
    assert ("`labels.ravel()`" if shape == (12, 10) else "predicted classes") in error
