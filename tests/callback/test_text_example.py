"""The SimpleQuestions example, on made-up questions in that data set's format."""

import csv
import random
import runpy
from unittest import mock

import numpy as np
import pytest
import torch
from manual import ROOT

import tacp_torch as tacp

EXAMPLE = runpy.run_path(str(ROOT / "examples/train_text.py"))


def write_questions(path, counts):
    """Each question holds its relation's name as a word, four times in five."""
    draws = random.Random(0)
    lines = [
        f"m/1\twww.freebase.com/{name}\tm/2\twhat {name if draws.random() < 0.8 else 'thing'} is it {draws.random()}\n"
        for name, count in counts.items()
        for _ in range(count)
    ]
    path.write_text("".join(lines), encoding="utf-8")


@pytest.fixture
def folder(tmp_path):
    counts = {f"relation{index}": 800 // (index + 1) ** 2 for index in range(12)}
    write_questions(tmp_path / EXAMPLE["TRAINING_FILE"], counts)
    write_questions(tmp_path / EXAMPLE["HELD_OUT_FILE"], counts | {"unseen": 20})
    return tmp_path


@pytest.mark.filterwarnings("error:.*were `held_out` rows")
def test_it_trains_refits_covers_and_serves(folder, capsys):
    with mock.patch.dict("os.environ"):  # `seed_everything` leaves variables behind
        EXAMPLE["main"]([str(folder), "--out", str(folder / "run"), "--epochs", "4"])
    printed = capsys.readouterr().out
    assert printed.count("? A set of") == 3
    *_, tested = csv.DictReader(next(folder.glob("run/**/metrics.csv")).read_text().splitlines())
    assert float(tested["conformal/test_accuracy"]) > 0.75  # the commonest relation is 64% of the rows
    assert float(tested["conformal/test_coverage"]) > 0.86
    assert f"Served avg_size: {float(tested['conformal/test_avg_size']):.3f}" in printed

    paths = [folder / f"run/checkpoints/{name}.ckpt" for name in ("best", "refitted")]
    trained, refitted = (torch.load(path, weights_only=True)["state_dict"] for path in paths)
    assert [name for name in trained if not trained[name].equal(refitted[name])] == ["net.2.weight", "net.2.bias"]
    assert tacp.load(paths[1]).class_names == tuple(sorted(f"relation{index}" for index in range(12)))
    assert not tacp.load(paths[1]).thresholds.equal(tacp.load(paths[0]).thresholds)


def test_a_file_saved_on_windows_reads_the_same_and_quotes_are_text(tmp_path):
    path = tmp_path / "questions.txt"
    path.write_bytes('\ufeffa\twww.freebase.com/x/y\tb\t"who is Zoë\r\n\r\na\twww.freebase.com/z\tb\twhy?\r\n'.encode())
    assert EXAMPLE["read_questions"](path) == [('"who is Zoë', "x/y"), ("why?", "z")]


def test_another_folder_or_layout_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        EXAMPLE["main"]([str(tmp_path)])
    assert "has no annotated_fb_data_test.txt" in capsys.readouterr().err
    (tmp_path / "questions.txt").write_text("a\twww.freebase.com/b\tc\td\na,b,c,d\n")
    with pytest.raises(SystemExit, match=r"Line 2 of .* needs four fields"):
        EXAMPLE["read_questions"](tmp_path / "questions.txt")


def test_the_real_files_give_the_classes_of_the_stored_logits(data_dir):
    data, stored = EXAMPLE["SimpleQuestions"](data_dir / "simplequestions"), np.load(data_dir / "simplequestions.npz")
    assert (data.class_names, data.class_counts) == (stored["class_names"].tolist(), stored["class_counts"].tolist())
    labels = data.val_set.dataset.tensors[1]
    assert labels.tolist() == stored["labels"].tolist()
