"""`tacp calibrate --resume`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.data import simulated_outputs

DATA = simulated_outputs(rows=1000, num_classes=4, mu=5, signal=2.0)
Z, Y, NAMES = DATA.logits, DATA.labels, ["owl", "cat", "fox", "dog"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    predictor = tacp.ConformalPredictor(tacp.APS(), alpha=0.2, class_names=NAMES, class_dim=1, validate_args=False)
    predictor.calibrate(Z[:600], Y[:600]).save("p.tacp")
    np.savez("new.npz", logits=Z[600:].numpy(), labels=Y[600:].numpy())
    table = pd.DataFrame(Z[600:].numpy(), columns=NAMES).assign(label=np.array(NAMES)[Y[600:]])
    table.sort_index(axis=1).to_csv("sorted.csv", index=False)
    table.assign(label=table.label.mask(table.index == 3)).to_csv("blank.csv", index=False)


def test_it_equals_one_calibration_and_may_replace_its_predictor(capsys):
    assert main(["calibrate", "new.npz", "--resume", "p.tacp", "-o", "p.tacp"]) == 0
    said = capsys.readouterr()
    assert "Added 400 rows to the 600 of p.tacp, kept 1,000, and wrote p.tacp." in said.out
    assert "warning" not in said.err
    predictor = tacp.load("p.tacp")
    assert (predictor.class_names, predictor.class_dim, predictor.validate_args) == (tuple(NAMES), 1, False)
    whole = tacp.ConformalPredictor(tacp.APS(), alpha=0.2).calibrate(Z, Y)
    torch.testing.assert_close(predictor.thresholds, whole.thresholds)

    assert main(["calibrate", "new.npz", "--resume", "p.tacp", "--window", "700", "-o", "q.tacp"]) == 0
    said = capsys.readouterr()
    assert "kept 700" in said.out
    assert "count twice" in said.err


def test_a_new_group_gets_a_threshold():
    for name, part, sites in (("first", slice(600), ["a", "b"]), ("later", slice(600, None), ["b", "c"])):
        np.savez(name, logits=Z[part].numpy(), labels=Y[part].numpy(), site=np.resize(sites, len(Y[part])))
    assert main(["calibrate", "first.npz", "--groups-key", "site", "-o", "g.tacp"]) == 0
    assert main(["calibrate", "later.npz", "--groups-key", "site", "--resume", "g.tacp", "-o", "g.tacp"]) == 0
    assert tacp.load("g.tacp").thresholds.isfinite().tolist() == [[True] * 4] * 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("new.npz --resume p.tacp --alpha 0.1", "cannot go with --alpha"),
        ("new.npz --resume p.tacp --gamma 2", "cannot go with --gamma"),
        ("new.npz --resume p.tacp --scaling", "cannot go with --scaling"),
        ("new.npz --resume p.tacp --unknown-index -1", "with no --unknown-index"),
        ("new.npz --window 5", "--window applies only with --resume"),
        ("sorted.csv --resume p.tacp", "another order"),
        ("blank.csv --resume p.tacp", "lacks the labels of 1 rows"),
    ],
)
def test_a_refusal_leaves_the_file_whole(words, cause, capsys):
    before = Path("p.tacp").read_bytes()
    assert main(["calibrate", *words.split(), "-o", "p.tacp"]) == 1
    assert cause in capsys.readouterr().err
    assert Path("p.tacp").read_bytes() == before


def test_a_checkpoint_resumes_but_is_never_replaced(capsys):
    shutil.copy(Path(__file__).parents[1] / "fixtures/format1/checkpoint.ckpt", "best.ckpt")
    data = simulated_outputs(rows=200, num_classes=tacp.load("best.ckpt").num_classes)
    np.savez("more.npz", logits=data.logits.numpy(), labels=data.labels.numpy())
    assert main(["calibrate", "more.npz", "--resume", "best.ckpt", "-o", "best.ckpt"]) == 1
    assert "would overwrite an input" in capsys.readouterr().err
    assert main(["calibrate", "more.npz", "--resume", "best.ckpt", "-o", "q.tacp"]) == 0
    assert tacp.load("q.tacp").calibration.ages.bincount()[0] == 200
