"""Classes that are named by numbers, and names that reach a command twice."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files_kit import NAMES, WORDS, Shell, Y, Z, frame, save

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs
from tacp_torch.files import read_outputs

_DATA = simulated_outputs(rows=300, num_classes=12, mu=4)
LOGITS, PLACES = _DATA.logits.double().numpy().round(4), _DATA.labels.numpy()


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    return Shell(tmp_path, monkeypatch, capsys)


def folders(first=0):
    """The number of the class in each place, if folders with those names are sorted as text."""
    return np.array(sorted(range(first, first + 12), key=str))


def table(first=0, pattern="{}"):
    return pd.DataFrame(LOGITS, columns=[pattern.format(number) for number in folders(first)])


def own_logits(found):
    return found.logits.numpy()[np.arange(len(found.labels)), found.labels].tolist()


OWN = LOGITS[np.arange(300), PLACES].tolist()


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("pattern", ["{}", "class{}", "logit_{}"])
def test_headings_sorted_as_text_are_read_as_the_labels_fit(shell, first, pattern):
    with pytest.warns(UserWarning, match="taken for positions.*--classes-by"):
        found = read_outputs(save(table(first, pattern).assign(label=PLACES)))
    assert (found.logits.tolist(), found.labels.tolist()) == (LOGITS.tolist(), PLACES.tolist())

    found = read_outputs(save(table(first, pattern).assign(label=folders(first)[PLACES])))
    assert (found.logits.tolist(), own_logits(found)) == (
        LOGITS[:, folders().argsort() if first == 0 else folders(1).argsort()].tolist(),
        OWN,
    )
    assert "numeric order" in found.origin.remarks[0]


@pytest.mark.filterwarnings("ignore:.*taken for positions")
def test_positions_from_one_as_names_and_one_hot(shell):
    assert own_logits(read_outputs(save(table(1).assign(label=PLACES + 1)), first_label=1)) == OWN
    words = np.array([f"w{letter}" for letter in "abcdefghijkl"])
    Path("names.txt").write_text("\n".join(words))
    assert own_logits(read_outputs(save(table().assign(label=words[PLACES])), class_names="names.txt")) == OWN
    np.save("flags.npy", np.eye(12)[PLACES])
    assert own_logits(read_outputs(save(table()), labels="flags.npy")) == OWN
    save(pd.DataFrame(np.eye(12, dtype=int)[PLACES], columns=[f"true_{k}" for k in folders()]), "flags.csv")
    np.savez("a.npz", logits=LOGITS, classes=folders().astype(str))
    for file in ("a.csv", "a.npz"):
        assert own_logits(read_outputs(file, labels="flags.csv")) == OWN


def test_the_flag_settles_it_against_the_evidence(shell):
    save(table().assign(label=PLACES))
    assert read_outputs("a.csv", classes_by="position").logits.tolist() == LOGITS.tolist()
    assert read_outputs("a.csv", classes_by="number").logits.tolist() == LOGITS[:, folders().argsort()].tolist()
    with pytest.raises(ValueError, match="classes_by"):
        read_outputs("a.csv", classes_by="name")


def test_without_labels_it_says_which_order_it_took(shell):
    with pytest.warns(UserWarning, match="numeric order: there are no labels.*--classes-by position"):
        read_outputs(save(table()), need_labels=False)


@pytest.mark.parametrize(("first", "pattern"), [(0, "{}"), (1, "class{}"), (0, "logit_{}")])
def test_a_predictor_keeps_the_order_of_calibration(shell, first, pattern):
    shell.run(f"calibrate {save(table(first, pattern).assign(label=PLACES))} -o p --score lac")
    predictor = tacp.load("p")
    sets = predictor(LOGITS).numpy()
    expected = [set(np.array(predictor.class_names)[row]) for row in sets]
    for columns in (table(first, pattern), table(first, pattern).iloc[:, ::-1]):
        out, err = shell.run(f"predict p {save(columns)} --format json")
        assert [set(row) for row in json.loads(out)["sets"]] == expected
        assert "warning" not in err
    for labels in (PLACES, folders(first)[PLACES]):
        report = json.loads(
            shell.run(f"predict p {save(table(first, pattern).assign(label=labels))} --format json").out
        )
        assert report["coverage"] == sets[np.arange(300), PLACES].mean()


@pytest.mark.parametrize(
    "values", [[0, 1, 2, 4], [0, 2, 3, 4], [1, 2, 3, 4], [3, 0, 1, 2], [-1, 0, 1, 2], [5, 10, 20, 40]]
)
@pytest.mark.parametrize("kind", [int, float, str])
def test_labels_go_through_the_classes_unless_they_are_positions(shell, values, kind):
    rows = Y < 3  # so that both readings are often possible
    Path("names.txt").write_text("\n".join(NAMES))
    for labels in (np.array(values)[Y[rows]], Y[rows]):
        np.savez("a.npz", logits=Z[rows], labels=labels, classes=np.array(values).astype(kind))
        assert read_outputs("a.npz").labels.tolist() == Y[rows].tolist()
        assert read_outputs("a.npz", class_names="names.txt").labels.tolist() == Y[rows].tolist()


def test_values_reach_counts_a_later_file_and_the_sets(shell):
    values = np.array([0, 2, 3, 5])
    Path("names.txt").write_text("0\n2\n3\n5\n")
    Path("counts.csv").write_text("class,count\n5,1\n3,10\n2,100\n0,900\n")
    np.savez("a.npz", logits=Z, labels=values[Y])
    assert read_outputs("a.npz", class_names="names.txt", counts="counts.csv").class_counts.tolist() == [
        900,
        100,
        10,
        1,
    ]
    assert "taken for the classes' numbers" in shell.calibrates("a.npz --class-names names.txt")
    np.savez("b.npz", logits=Z[Y < 3], labels=values[Y[Y < 3]])
    rows = list(csv.DictReader(io.StringIO(shell.run("predict p b.npz --format csv").out)))
    assert [int(row["label"]) for row in rows] == values[Y[Y < 3]].tolist()
    assert all((row["label"] in json.loads(row["set"])) == (row["covered"] == "1") for row in rows)


def test_the_classes_may_stand_beside_the_labels(shell):
    np.save("a.npy", Z[Y < 3])
    np.savez("labels.npz", labels=np.array([0, 2, 3, 5])[Y[Y < 3]], classes=[0, 2, 3, 5])
    assert read_outputs("a.npy", labels="labels.npz").labels.tolist() == Y[Y < 3].tolist()


def test_a_label_in_the_gap_is_no_proof_of_positions(shell):
    labels = np.array([0, 2, 3, 5])[Y[Y < 3]]
    labels[0] = 1
    np.savez("a.npz", logits=Z[Y < 3], labels=labels, classes=[0, 2, 3, 5])
    assert "label it -1" in shell.refuses("a.npz")


def test_scores_that_cannot_tell_lead_to_a_question(shell):
    np.savez("a.npz", logits=np.zeros((120, 4)), labels=Y, classes=[3, 0, 1, 2])
    assert "--classes-by number or --classes-by position" in shell.refuses("a.npz")
    assert read_outputs("a.npz", classes_by="number").labels.tolist() == ((Y + 1) % 4).tolist()


def test_labels_may_use_the_names_of_the_predictor(shell):
    shell.calibrates(save(frame(label=Y)))
    expected = json.loads(shell.run("predict p a.csv --format json").out)
    np.savez("a.npz", logits=Z, labels=WORDS)
    assert json.loads(shell.run("predict p a.npz --format json").out) == expected


def test_counts_go_by_the_names_beside_them(shell):
    save(frame(label=Y))
    np.savez("counts.npz", classes=NAMES[::-1], counts=[1, 10, 100, 900])
    Path("counts.json").write_text(json.dumps({"names": NAMES[::-1], "counts": [1, 10, 100, 900]}))
    save(pd.DataFrame({"class_id": range(4), "name": NAMES[::-1], "count": [1, 10, 100, 900]}), "counts.csv")
    for file in ("counts.npz", "counts.json", "counts.csv"):
        assert read_outputs("a.csv", counts=file).class_counts.tolist() == [900, 100, 10, 1]
    np.savez("counts.npz", classes=["owl", "fox", "dog", "yak"], counts=[1, 10, 100, 900])
    assert "order the classes differently" in shell.refuses("a.csv --counts counts.npz")


def test_names_that_disagree_are_refused(shell):
    Path("names.txt").write_text("\n".join(NAMES[::-1]))
    np.savez("a.npz", logits=Z, labels=Y, classes=NAMES)
    assert "order the classes differently" in shell.refuses("a.npz --class-names names.txt")
    np.savez("labels.npz", labels=3 - Y, classes=NAMES[::-1])
    assert "order the classes differently" in shell.refuses("a.npz --labels labels.npz")
    assert "--labels-key 'label_name'" in shell.refuses(save(frame(label=3 - Y, label_name=WORDS)))
    shell.calibrates("a.csv --labels-key label_name --logits-key cat:owl")
    shell.calibrates(save(frame(label=Y, label_name=WORDS)))
