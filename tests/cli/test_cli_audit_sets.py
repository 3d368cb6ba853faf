"""`tacp audit` on the files that `tacp predict` writes."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import runner
from methods import COUNTS, simulate

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("always")

CAL, (LOGITS, LABELS, _) = simulate(1500)[:2], simulate(300, seed=1)
IDS = [f"=a|{row};b, {{c}}: .jpg" for row in range(300)]
NAMES = {
    "none": None,
    "awkward": ["a, b", 'say "x"', "=1+1;-2", "{}", " é\tü|", "back\\slash", "two\nlines", "0: {x}"],
    "numbers": ["3", "0", "1", "2", "7", "6", "5", "4"],
    "codes": ["007", "1.50", "1e3", "-5", "10", "20", "30", "40"],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("new.npz", logits=LOGITS, labels=LABELS, id=IDS)
    np.savez("bare.npz", logits=LOGITS)
    np.save("labels.npy", LABELS)


@pytest.fixture
def run(capsys):
    return runner(capsys)


def saved(names=None, **options):
    predictor = tacp.for_long_tail(COUNTS, bands=3, class_names=names).calibrate(*CAL, **options)
    predictor.save("p.tacp")
    return predictor


def expected(predictor, labels=LABELS, **options):
    sets = predictor(LOGITS, groups=options.get("groups"))
    return tacp.audit(predictor, labels=labels, sets=sets, **options).to_dict()


def write(path, rows, **options):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, **options).writerows(rows)


def rows_of(path):
    with Path(path).open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
@pytest.mark.parametrize("ending", ["csv", "json", "txt"])
def test_each_format_comes_back_with_labels_from_a_second_file(run, names, ending):
    predictor = saved(names)
    run(f"predict p.tacp new.npz -o sets.{ending}")
    write("truth.csv", [("id", "label"), *list(zip(IDS, LABELS.tolist(), strict=True))[::-1]], quoting=csv.QUOTE_ALL)
    for labels in ["--labels truth.csv", "--labels labels.npy", *[""] * (ending == "csv")]:
        assert json.loads(run(f"audit p.tacp sets.{ending} {labels} --json").out) == expected(predictor)


@pytest.mark.parametrize("kind", ["awkward", "numbers", "codes"])
def test_a_sorted_file_whose_reviewer_named_some_labels(run, kind):
    names = NAMES[kind]
    predictor = saved(names)
    run("predict p.tacp bare.npz -o sets.csv")
    header, *rows = rows_of("sets.csv")
    cells = [names[label] if row < 250 else "" for row, label in enumerate(LABELS.tolist())]
    cells[:2] = "-100", "-100"
    rows = sorted(([*row, cell] for row, cell in zip(rows, cells, strict=True)), key=lambda row: row[1])
    write("review.csv", [["March"], [*header, "Actual"], *rows], delimiter=";")

    found = json.loads(run("audit p.tacp review.csv --json").out)
    sets = predictor(LOGITS)
    assert found["coverage"] == tacp.audit(predictor, labels=LABELS[2:250], sets=sets[2:250]).to_dict()["coverage"]
    assert (found["rows"], found["ignored_rows"], found["padding_rows"]) == (248, 50, 2)
    printed = " ".join(run("audit p.tacp review.csv").out.split())
    assert "50 rows without a label" in printed
    assert "2 rows labelled -100 as padding" in printed


def test_groups_and_unknown_rows_come_with_the_labels_and_a_finding_has_its_status(run):
    predictor, sites = saved(groups=torch.arange(1500) % 2), torch.arange(300) % 2
    np.savez("new.npz", logits=LOGITS, site=sites)
    run("predict p.tacp new.npz --groups-key site -o sets.json")
    labels = LABELS.where(sites == 0, LABELS.flip(0)).where(torch.arange(300) > 4, -1)
    np.savez("truth.npz", labels=labels, site=sites)
    command = "audit p.tacp sets.json --labels truth.npz --unknown-index -1"
    assert "--groups-key" in run(command, 1).err
    found = json.loads(run(f"{command} --groups-key site --json", 3).out)
    assert found == expected(predictor, labels, groups=sites, unknown_index=-1)
    assert "Known classes, group 1" in found["broken"]


def test_mistakes_are_named(run):
    saved(list("abcdefgh"))
    for ending in ("csv", "json", "txt"):
        run(f"predict p.tacp bare.npz -o sets.{ending}")
        assert "only against labels" in run(f"audit p.tacp sets.{ending}", 1).err
        text = Path(f"sets.{ending}").read_text()
        Path(f"short.{ending}").write_text(text[: text.rindex("a") + 1])
        assert "run `tacp predict` again" in run(f"audit p.tacp short.{ending} --labels labels.npy", 1).err
    np.save("few.npy", LABELS[:10])
    assert "10 entries for the 300 sets" in run("audit p.tacp sets.csv --labels few.npy", 1).err

    saved().with_alpha(0.2).save("other.tacp")
    assert "made at alpha 0.1" in run("audit other.tacp sets.json --labels labels.npy", 1).err
    assert "--class-names" in run("audit p.tacp sets.csv --labels labels.npy", 1).err
    Path("names.txt").write_text("\n".join("abcdefgh"))
    run("audit p.tacp sets.csv --labels labels.npy --class-names names.txt")


def test_a_table_of_logits_with_a_column_called_set_is_no_file_of_sets(run):
    saved()
    header = ["set", *(f"logit_{k}" for k in range(8))]
    write("table.csv", [header, *(["test", *row] for row in LOGITS.tolist())])
    assert "300 rows of logits" in run("audit p.tacp table.csv").err


def test_a_log_of_both_is_audited_by_its_logits(run):
    lists = tacp.label_lists(saved()(LOGITS), LOGITS)
    Path("log.json").write_text(json.dumps({"sets": lists, "logits": LOGITS.tolist()}))
    header = ["set", *(f"logit_{k}" for k in range(8))]
    write("log.csv", [header, *([f"[{row}]", *logits] for row, logits in enumerate(LOGITS.tolist()))])
    assert "300 rows of logits" in run("audit p.tacp log.json").err
    assert "300 rows of logits" in run("audit p.tacp log.csv --logits-key logit_").err


def test_accents_in_another_form_are_the_same_name(run):
    predictor = saved(list("abcdefg\u00e9"))
    run("predict p.tacp new.npz -o sets.csv")
    Path("sets.csv").write_bytes(Path("sets.csv").read_bytes().replace("\u00e9".encode(), "e\u0301".encode()))
    assert json.loads(run("audit p.tacp sets.csv --json").out) == expected(predictor)
