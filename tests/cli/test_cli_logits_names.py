"""`tacp logits` numbers the classes as the model does. The model looks up simulated logits by an image's name."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tacp_torch import data
from tacp_torch.cli import main

SIMULATED = data.simulated_outputs(rows=240, num_classes=12, mu=3)
LOGITS, LABELS = SIMULATED.logits, SIMULATED.labels
NATURAL = [f"class{k + 1}" for k in range(12)]
BY_CASE = ["ant", "Bee", "cat", "Dog", "eel", "Fox", "gnu", "Hen", "ibis", "Jay", "kiwi", "Lark"]
UNSORTED = [BY_CASE[k].lower() for k in (3, 0, 7, 1, 11, 2, 9, 4, 10, 5, 8, 6)]


@pytest.fixture
def model(monkeypatch):
    found = torch.nn.Embedding.from_pretrained(LOGITS)
    monkeypatch.setattr(sys.modules[__name__], "network", found, raising=False)
    return found


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, model):
    """Run the command on folders of these `names`, and return the saved arrays and stderr."""
    pytest.importorskip("torchvision")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(data.ImageFiles, "__getitem__", lambda self, i: (int(Path(self.paths[i]).stem), self.labels[i]))

    def run(names, options="--train-folder val", *, absent=None, status=0):
        for row, label in enumerate(LABELS.tolist()):
            if label != absent:
                Path("val", names[label]).mkdir(parents=True, exist_ok=True)
                Path("val", names[label], f"{row}.png").touch()
        assert (
            main(f"logits folder val -o out.npz --model {__name__}:network --no-autocast {options}".split()) == status
        )
        return None if status else dict(np.load("out.npz")), capsys.readouterr().err

    return run


def assert_numbered_as_the_model(saved, names, absent=None):
    assert saved["class_names"].tolist() == names
    kept = [row for row in zip(LOGITS.tolist(), LABELS.tolist(), strict=True) if row[1] != absent]
    assert sorted(zip(saved["logits"].tolist(), saved["labels"].tolist(), strict=True)) == sorted(kept)
    assert saved["class_counts"].tolist() == np.bincount([label for _, label in kept], minlength=12).tolist()


@pytest.mark.parametrize("names", [NATURAL, [str(k) for k in range(12)], BY_CASE])
def test_another_usual_order_is_found(run, names):
    saved, said = run(names)
    assert_numbered_as_the_model(saved, names)
    assert "natural order" in said


def test_sorted_order_is_kept_in_silence(run):
    saved, said = run(sorted(NATURAL))
    assert_numbered_as_the_model(saved, sorted(NATURAL))
    assert "tacp:" not in said


@pytest.mark.parametrize("keyed", [False, True])
def test_counts_from_a_file_follow(run, keyed):
    lines = [f"{name}," * keyed + str(count) for name, count in zip(NATURAL, LABELS.bincount().tolist(), strict=True)]
    Path("counts.csv").write_text("\n".join(sorted(lines) if keyed else lines))
    assert_numbered_as_the_model(run(NATURAL, "--counts counts.csv")[0], NATURAL)


def test_names_from_the_user_are_obeyed_with_a_warning(run):
    Path("names.txt").write_text("\n".join(sorted(NATURAL)))
    saved, said = run(NATURAL, "--train-folder val --class-names names.txt")
    assert saved["class_names"].tolist() == sorted(NATURAL)
    assert "put names.txt in that order" in said


@pytest.mark.parametrize("absent", [None, 4])
@pytest.mark.parametrize("place", ["checkpoint", "config", "pretrained_cfg"])
def test_the_models_own_names_number_the_folders(run, model, place, absent):
    options = "--train-folder val"
    if place == "checkpoint":
        indices = {name: k for k, name in enumerate(UNSORTED)}
        torch.save({"state_dict": model.state_dict(), "class_to_idx": indices}, "last.pt")
        options += " --weights last.pt"
    elif place == "config":
        model.config = SimpleNamespace(id2label=dict(enumerate(UNSORTED)))
    else:
        model.pretrained_cfg = {"label_names": UNSORTED}
    saved, said = run(UNSORTED, options, absent=absent)
    assert_numbered_as_the_model(saved, UNSORTED, absent)
    assert "matched by name" in said


def test_columns_are_matched_to_names_from_the_user(run, model):
    model.classes = UNSORTED
    Path("names.txt").write_text("\n".join(sorted(UNSORTED)))
    saved, _ = run(UNSORTED, "--train-folder val --class-names names.txt")
    assert saved["class_names"].tolist() == sorted(UNSORTED)
    assert (saved["logits"].argmax(1) == saved["labels"]).sum() == (LOGITS.argmax(1) == LABELS).sum()


def test_names_that_match_in_part_are_refused_and_unrelated_ones_ignored(run, model):
    model.classes = [*UNSORTED[:-1], "yak"]
    assert "--class-order" in run(sorted(UNSORTED), status=1)[1]
    model.classes = [f"LABEL_{k}" for k in range(12)]
    assert_numbered_as_the_model(run(sorted(UNSORTED))[0], sorted(UNSORTED))


def test_images_that_are_left_out_are_counted(tmp_path):
    (tmp_path / "cat").mkdir()
    for name in ("cat/a.png", "cat/b.HEIC", "cat/c.gif", "cat/notes.txt", "loose.jpg"):
        (tmp_path / name).touch()
    with pytest.warns(UserWarning, match="Left out") as said:
        assert len(data.image_folder(tmp_path)) == 1
    assert [str(warning.message)[:10] for warning in said] == ["Left out 1", "Left out 2"]


def test_split_lists_must_number_their_folders_alike(run, capsys):
    for name in ("val/cat/0.png", "val/fox/1.png"):
        Path(name).parent.mkdir(parents=True)
        Path(name).touch()
    Path("train.txt").write_text("train/cat/0.png 0\ntrain/dog/1.png 1\ntrain/fox/2.png 2\n")
    Path("val.txt").write_text("val/cat/0.png 0\nval/fox/1.png 1\n")
    with pytest.raises(ValueError, match="'fox' is class 2"):
        data.ImageNetLT(".", "val.txt", train_list="train.txt")
    Path("val.txt").write_text("val/cat/0.png 0\nval/fox/1.png 2\n")
    Path("names.txt").write_text("fox\ndog\ncat\n")
    options = "--list val.txt --train-list train.txt --class-names names.txt --model a:b -o out.npz"
    assert main(f"logits imagenet-lt . {options}".split()) == 1
    assert "that is class 2 in names.txt" in capsys.readouterr().err
