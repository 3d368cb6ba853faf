"""One-hot labels, and rare classes whose columns look like something else."""

import numpy as np
import pandas as pd
import pytest
from files_kit import FILES, NAMES, ORDER, WORDS, P, Shell, Y, Z, advised, frame, save

from tacp_torch.files import read_outputs

HOT = np.eye(4, dtype=int)[Y]


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    return Shell(tmp_path, monkeypatch, capsys)


TRUTHS = {
    "whole numbers": frame(HOT),
    "real numbers": frame(HOT * 1.0),
    "booleans with a prefix": pd.get_dummies(WORDS, prefix="species"),
    "blanks for 0": frame(np.where(HOT, "1", "")),
    "another order": frame(HOT).iloc[:, ::-1],
    "numbered from 0": pd.get_dummies(Y, prefix="label"),
    "numbered from 1": pd.get_dummies(Y + 1, prefix="class").iloc[:, ::-1],
    "beside other flags": frame(HOT, fold=0, blurred=ORDER % 2),
    "beside a class without rows": frame(HOT, UNK=0.0),
    "beside a note": frame(HOT, "is_{}", note="seen", checked=ORDER % 2),
}


@pytest.mark.parametrize("form", TRUTHS)
def test_a_one_hot_table_is_the_labels(shell, form):
    save(frame(P, image_path=FILES))
    save(TRUTHS[form].assign(image_path=FILES).iloc[ORDER], "y.csv")
    err = shell.calibrates("a.csv --probs --labels y.csv")
    assert "one-hot columns" in err
    assert f"Top-1 accuracy is {np.mean(P.argmax(1) == Y):.1%}" in err


def test_one_of_its_columns_is_never_the_labels(shell):
    save(frame(HOT), "y.csv")
    shell.calibrates(f"{save(frame())} --labels y.csv --labels-key dog")
    letters = ["W", "X", "Y", "Z"]
    save(frame(HOT).set_axis(letters, axis=1), "y.csv")
    shell.calibrates(f"{save(frame().set_axis(letters, axis=1))} --labels y.csv")


def test_one_hot_arrays(shell):
    np.savez("a.npz", logits=Z, labels=HOT.astype("f4"))
    shell.calibrates("a.npz")
    np.save("y.npy", HOT.astype(bool))
    np.savetxt("y.txt", HOT)
    pd.DataFrame(HOT).to_csv("y.csv")
    for name in ("y.npy", "y.txt", "y.csv"):
        shell.calibrates(f"a.npz --labels {name}")
    np.save("y.npy", np.eye(3)[Y % 3])
    assert "3 one-hot columns" in shell.refuses("a.npz --labels y.npy")


def test_one_hot_labels_beside_the_scores(shell):
    shell.calibrates(save(frame(P, "prob_{}").join(frame(HOT, "true_{}"))))
    shell.calibrates(f"{save(frame().join(frame(HOT, 'is_{}')))} --labels-key is_")
    pd.DataFrame({"logits": Z.tolist(), "label": HOT.tolist()}).to_json("a.jsonl", orient="records", lines=True)
    shell.calibrates("a.jsonl")


def test_names_for_a_model_without_names_are_taken_in_order_aloud(shell):
    np.save("a.npy", Z)
    shell.calibrates(f"a.npy --labels {save(frame(HOT))}", warning="for the classes in order")


@pytest.mark.parametrize("marks", [0, 1])
def test_a_row_with_no_class_or_several_is_refused(shell, marks):
    hot = HOT.copy()
    hot[6] = marks
    save(frame(hot), "y.csv")
    assert f"row 7 marks {4 * marks}" in shell.refuses(f"{save(frame())} --labels y.csv")


RARE = np.c_[P, np.zeros(120)]
SURE = np.where((ORDER % 4 > 0)[:, None], np.eye(5)[P.argmax(1)], RARE)


@pytest.mark.parametrize("probs", [RARE, SURE, np.eye(5)[P.argmax(1)]], ids=["rare", "confident", "hard"])
@pytest.mark.parametrize("more", [{}, {"label": WORDS}, {"label": Y}], ids=["alone", "names", "indices"])
@pytest.mark.parametrize("ids", [{}, {"image_path": FILES}], ids=["in order", "joined"])
def test_a_class_that_the_labels_file_also_heads_is_no_identifier(shell, probs, more, ids):
    save(pd.DataFrame(probs, columns=[*NAMES, "yak"]).assign(**ids))
    save(frame(HOT, yak=0, **more, **ids), "y.csv")
    found = read_outputs("a.csv", labels="y.csv", probs=True)
    assert (found.logits.tolist(), found.labels.tolist()) == (probs.tolist(), Y.tolist())


def test_a_class_y_that_is_never_predicted_is_not_the_labels(shell):
    as_a_class, _ = advised(shell.refuses(f"{save(frame(P, Y=0.0, **{'class': WORDS}))} --probs"), "--logits-key")
    shell.calibrates(f"a.csv --probs {as_a_class}", RARE)


@pytest.mark.parametrize("name", ["key", "nail_file", "image", "row", "gold", "class"])
def test_a_class_named_like_an_identifier_or_the_labels_is_never_dropped(shell, name):
    table = pd.DataFrame(SURE[:, :4], columns=[*NAMES[:3], name])
    shell.calibrates(f"{save(table.assign(label=Y))} --probs", SURE[:, :4])
    save(frame(P, **{name: 0.0}, y_true=Y))
    as_a_class, without = advised(shell.refuses("a.csv --probs"), "--logits-key")
    shell.calibrates(f"a.csv --probs {as_a_class}", RARE)
    shell.calibrates(f"a.csv --probs {without}")


def test_smoothed_labels_get_advice_that_leads_to_the_result(shell):
    labels = 0.9 * HOT + 0.025
    np.savez("a.npz", logits=Z, labels=labels)
    np.savez("a.npz", logits=Z, labels=eval(shell.refuses("a.npz").split("`")[1]))
    shell.calibrates("a.npz")
