"""The commands, on a predictor that knows its classes only from the data frame that calibrated it."""

import json

import pandas as pd
import pytest

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.data import simulated_outputs

DATA = simulated_outputs(rows=600, num_classes=12, mu=3, signal=2.5, seed=1)
WORDS = list("qwertzuiopas")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibrated(headings):
    frame = pd.DataFrame(DATA.logits.numpy(), columns=headings)
    predictor = tacp.ConformalPredictor(tacp.LAC()).calibrate(frame[:300], DATA.labels[:300])
    predictor.save("p.tacp")
    return predictor, frame[300:]


@pytest.mark.parametrize("prefix", ["", "logit_"])
@pytest.mark.parametrize(
    "command",
    ["predict p.tacp new.csv", "audit p.tacp new.csv", "calibrate new.csv --resume p.tacp -o q.tacp"],
)
def test_a_table_in_another_order_is_refused(command, prefix, capsys):
    _, frame = calibrated([prefix + word for word in WORDS])
    labels = [WORDS[label] for label in DATA.labels[300:]]
    frame.assign(label=labels).to_csv("new.csv", index=False)
    assert main(command.split()) == 0
    frame.sort_index(axis=1).assign(label=labels).to_csv("new.csv", index=False)
    assert main(command.split()) != 0
    assert "another order" in capsys.readouterr().err


@pytest.mark.parametrize(
    "headings",
    [sorted(map(str, range(12))), sorted(f"class_{k}" for k in range(12)), [f"logit_{k}" for k in range(12)]],
    ids=["folders", "prefixed folders", "counted"],
)
def test_numbered_columns_are_read_in_the_order_of_calibration(headings, tmp_path):
    predictor, frame = calibrated(headings)
    frame.to_csv("new.csv", index=False)
    assert main(["predict", "p.tacp", "new.csv", "-o", "sets.json"]) == 0
    served = json.loads((tmp_path / "sets.json").read_text())["sets"]
    names = headings if isinstance(served[0][0], str) else None
    assert served == tacp.label_lists(predictor(frame), frame, class_names=names)
