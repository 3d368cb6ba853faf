"""Class names follow a predictor wherever it is stored, and change nothing else in its file."""

import copy
import json
import pickle

import numpy as np
import pytest
import torch
from serving_cases import COUNTS, simulate

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.saving import from_bytes, save, to_bytes

NAMES = ("cat", "dog", "fox", "crane", "crane", "émeu", "=1+1", "7")
ROWS = simulate(100)


class Hiding(tacp.ConformalPredictor):
    def __init__(self):
        super().__init__(tacp.LAC())


class Requiring(tacp.ConformalPredictor):
    def __init__(self, class_names):
        super().__init__(tacp.LAC())
        self.class_names = class_names


def named(names=NAMES):
    return tacp.ConformalPredictor(tacp.LAC(), class_names=names).calibrate(*ROWS)


def about(content):
    return json.loads(json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]["tacp_torch"])


def test_they_survive_every_way_of_storing(tmp_path):
    predictor = named()
    predictor.save(tmp_path / "first.tacp")
    tacp.load(tmp_path / "first.tacp").calibrate(*simulate(80, seed=1)).save(tmp_path / "second.tacp")
    torch.save({"p": torch.frombuffer(bytearray(to_bytes(predictor)), dtype=torch.uint8)}, tmp_path / "run.ckpt")
    twins = [tacp.load(tmp_path / "second.tacp"), tacp.load(tmp_path / "run.ckpt"), predictor.with_alpha(0.3)]
    twins += [pickle.loads(pickle.dumps(predictor)), copy.deepcopy(predictor)]
    assert [twin.class_names for twin in twins] == [NAMES] * 5


def test_they_can_be_set_and_removed_and_are_not_in_the_repr():
    predictor = named(None)
    plain = to_bytes(predictor), repr(predictor)
    predictor.class_names = NAMES
    assert from_bytes(to_bytes(predictor)).class_names == NAMES
    assert repr(predictor) == plain[1]
    predictor.class_names = None
    assert to_bytes(predictor) == plain[0]


def test_a_file_has_them_only_in_the_field_that_format_1_knows():
    with_names, without = about(to_bytes(named())), about(to_bytes(named(None)))
    assert {key for key in with_names if with_names[key] != without.get(key)} == {"class_names", "sha256"}
    assert (with_names["format"], with_names["class_names"]) == (1, list(NAMES))
    assert "class_names" not in with_names["predictor"]["arguments"]


def test_subclasses_keep_them(tmp_path):
    hiding = Hiding()
    hiding.class_names = NAMES
    for predictor in (hiding, Requiring(NAMES)):
        predictor.calibrate(*ROWS)
        assert from_bytes(to_bytes(predictor), classes=[type(predictor)]).class_names == NAMES
        assert pickle.loads(pickle.dumps(predictor)).class_names == NAMES
    save(hiding, tmp_path / "p", class_names=NAMES[::-1])
    assert tacp.load(tmp_path / "p", classes=[Hiding]).class_names == NAMES[::-1]


@pytest.mark.parametrize(
    "given",
    [
        list(NAMES),
        np.array(NAMES),
        np.array([name.encode() for name in NAMES]),
        dict(reversed(list(enumerate(NAMES)))),
        {str(index): name for index, name in enumerate(NAMES)},
    ],
)
def test_lists_arrays_and_id2label_are_read_alike(given):
    assert named(given).class_names == NAMES


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (NAMES[:3], "3 `class_names` for 8 classes"),
        ("names.txt", "must list one name"),
        (set("abcdefgh"), "in class order"),
        ({"cat": 0, "dog": 1}, "from names to indices"),
    ],
)
def test_wrong_names_are_refused_and_the_old_ones_stay(given, message):
    predictor = named()
    with pytest.raises((TypeError, ValueError), match=message):
        predictor.class_names = given
    assert predictor.class_names == NAMES
    with pytest.raises((TypeError, ValueError), match=message):
        tacp.ConformalPredictor(tacp.PAS(COUNTS), class_names=given)
    with pytest.raises((TypeError, ValueError), match=message):
        named(given)


def test_python_and_the_commands_share_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    logits, labels = ROWS
    np.savez("named.npz", logits=logits.numpy(), labels=labels.numpy(), class_names=list("abcdefgh"))
    np.savez("bare.npz", logits=logits[:1].numpy())
    assert main(["calibrate", "named.npz", "-o", "p.tacp", "--score", "lac"]) == 0
    predictor = tacp.load("p.tacp")
    assert predictor.class_names == tuple("abcdefgh")
    predictor.class_names = [f"kind{k}" for k in range(8)]
    predictor.save("p.tacp")
    listed = tacp.label_lists(predictor(logits), logits, class_names=predictor.class_names)[0]
    assert listed[0] == f"kind{int(logits[0].argmax())}"
    assert main(["predict", "p.tacp", "bare.npz"]) == 0
    assert listed[0] in capsys.readouterr().out
