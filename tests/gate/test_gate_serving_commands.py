"""A gate in `tacp predict`, `export`, `inspect` and `audit`, and the probabilities of `predict`."""

import csv
import json
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
from commands import runner
from methods import gaussian

import tacp_torch as tacp

LOGITS, LABELS, COUNTS = gaussian(8, 10, 2.2, rows=1500)
BANDS = tacp.frequency_bands(COUNTS, 3)
NAMES = ["=1+1", "a, {b}", "fox", "owl", "elk", "cat", "emu", "yak"]
NEW, TRUTH = LOGITS[1000:], LABELS[1000:]


@pytest.fixture(scope="module")
def gate():
    return tacp.AutoAccept(error=0.1, lost=0.1, groups=BANDS, class_names=NAMES).calibrate(LOGITS[:1000], LABELS[:1000])


@pytest.fixture
def run(gate, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gate.save("g.tacp")
    tacp.ConformalPredictor(tacp.LAC(), class_names=NAMES).calibrate(LOGITS[:1000], LABELS[:1000]).save("p.tacp")
    np.savez("new.npz", logits=NEW, labels=TRUTH, answer=[f"r{row}" for row in range(500)])

    return runner(capsys)


def test_every_format_gives_the_accepted_rows_their_answers_and_the_probabilities(run, gate):
    accepted, top, probs = gate(NEW), NEW.argmax(-1), NEW.softmax(-1)
    answers = [NAMES[label] if own else None for own, label in zip(accepted, top, strict=True)]
    command = "predict p.tacp new.npz --gate g.tacp --with-probs --id-key answer"

    printed = run(f"{command} --format json")
    content = json.loads(printed.out)
    assert (content["accepted"], content["answer"]) == (accepted.tolist(), answers)
    assert content["sets"] == json.loads(run("predict p.tacp new.npz --format json").out)["sets"]
    for row, (labels, own) in enumerate(zip(content["sets"], content["set_probs"], strict=True)):
        assert own == pytest.approx([float(probs[row, NAMES.index(label)]) for label in labels], rel=1e-3)
    error = (top != TRUTH)[accepted].double().mean()
    assert f"Accepted: {accepted.double().mean():.1%} of the rows. Wrong among them: {error:.1%}." in printed.err

    rows = list(csv.DictReader(run(f"{command} --format csv").out.splitlines()))
    assert list(rows[0]) == ["row", "size", "set", "label", "covered", "set_probs", "accepted", "answer", "id"]
    assert [row["accepted"] == "1" for row in rows] == accepted.tolist()
    assert [row["answer"] for row in rows] == [{None: "", "=1+1": "'=1+1"}.get(name, name) for name in answers]
    assert [json.loads(row["set_probs"]) for row in rows] == content["set_probs"]

    lines = run(command).out.splitlines()
    assert [" accepted as " in line for line in lines] == accepted.tolist()
    row = answers.index("fox")
    assert lines[row] == f"{row} r{row}: {{fox}} {content['set_probs'][row]} accepted as fox"


def test_the_first_class_is_an_answer_too_when_classes_have_no_names(run):
    tacp.ConformalPredictor(tacp.LAC()).calibrate(LOGITS, LABELS).save("p.tacp")
    np.savez("sure.npz", logits=[[20.0] + [0.0] * 7, [0.0] * 8])
    assert run("predict p.tacp sure.npz --gate g.tacp --format csv").out.splitlines()[1] == "0,1,[0],1,0"


def test_export_adds_the_output(run, gate):
    assert gate.guarantee in run("export p.tacp --gate g.tacp -o s.onnx").out
    assert [output.name for output in onnx.load("s.onnx").graph.output] == ["sets", "accepted"]


def test_inspect_describes_a_gate(run, gate):
    printed = run("inspect g.tacp").out
    rows = int((BANDS[LABELS[:1000]] == 2).sum())
    for text in (gate.guarantee, f"Band 2 ({rows} rows)", f"log-odds of {float(gate.threshold):g}", "'fox'", "1,000"):
        assert text in printed
    tacp.AutoAccept(error=0.1).save("g.tacp")
    assert "before it was calibrated" in run("inspect g.tacp").out


def test_files_that_do_not_belong_are_refused(run):
    assert "holds a gate, not a predictor" in run("predict g.tacp new.npz", 1).err
    assert "holds a predictor, not a gate" in run("predict p.tacp new.npz --gate p.tacp", 1).err
    assert "would overwrite an input" in run("export p.tacp --gate g.tacp -o g.tacp", 1).err
    tacp.AutoAccept(error=0.1).save("raw.tacp")
    assert "before it was calibrated" in run("predict p.tacp new.npz --gate raw.tacp", 1).err
    tacp.AutoAccept(lost=0.1, inputs="probs").calibrate(LOGITS.softmax(-1), LABELS).save("probs.tacp")
    assert "gate takes probabilities" in run("predict p.tacp new.npz --gate probs.tacp", 1).err
    tacp.ConformalPredictor(tacp.LAC()).calibrate(LOGITS, LABELS).save("p.tacp")
    np.savez("turned.npz", logits=NEW.flip(-1), class_names=NAMES[::-1])
    assert "another order" in run("predict p.tacp turned.npz --gate g.tacp", 1).err


def test_audit_tests_a_gates_promises(run, gate):
    assert run("audit g.tacp new.npz").out == f"{tacp.audit(gate, NEW, TRUTH)}\n"
    fallen = NEW - 4 * (BANDS == 2)
    table = pd.DataFrame(fallen.numpy()).add_prefix("logit_").assign(label=TRUTH.tolist())
    table.assign(label=table.label.astype("Int64").mask(table.index < 7)).to_csv("fallen.csv", index=False)
    run("audit g.tacp fallen.csv --json a.json --plot a.png", 3)
    expected = tacp.audit(gate, fallen[7:], TRUTH[7:]).to_dict() | {"ignored_rows": 7}
    assert json.loads(Path("a.json").read_text()) == expected
    assert "Lost in Band 2" in expected["broken"]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    np.savez("bare.npz", logits=NEW)
    assert "has no labels" in run("audit g.tacp bare.npz", 1).err


@pytest.mark.parametrize("ending", ["csv", "json", "txt"])
def test_sets_with_answers_and_probabilities_audit_as_plain_ones(run, ending):
    np.save("labels.npy", TRUTH)
    reports = []
    for options in ("", "--gate g.tacp --with-probs"):
        run(f"predict p.tacp new.npz -o sets.{ending} {options}")
        reports.append(run(f"audit p.tacp sets.{ending} --labels labels.npy").out)
    assert reports[0] == reports[1]
    assert "audited on logits" in run(f"audit g.tacp sets.{ending}", 1).err
