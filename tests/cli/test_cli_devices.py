"""The commands, from images to an audit, on each device that there is."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from methods import COUNTS, simulate
from PIL import Image

import tacp_torch as tacp
from tacp_torch.cli import main


@pytest.fixture
def run(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda command: main([*command.split(), "--device", str(device)])


def test_logits_are_the_models_up_to_float16(run, monkeypatch):
    monkeypatch.delitem(sys.modules, "mean_colour", raising=False)
    layers = "nn.AdaptiveAvgPool2d(1), nn.Flatten()"
    Path("mean_colour.py").write_text(f"from torch import nn\nmodel = nn.Sequential({layers})\n")
    colours = [(255, 51, 0), (0, 204, 102), (51, 0, 153)]
    for name, colour in zip("abc", colours, strict=True):
        Path("val", name).mkdir(parents=True)
        Image.new("RGB", (8, 8), colour).save(f"val/{name}/0.png")
    assert run("logits folder val --train-folder val --model mean_colour:model --mean 0 0 0 --std 1 1 1 -o a.npz") == 0
    assert np.load("a.npz")["logits"] == pytest.approx(np.array(colours) / 255, abs=1e-3)


def test_compare_calibrate_predict_and_audit(run):
    logits, labels, _ = simulate(599)
    np.savez("a.npz", logits=logits.numpy(), labels=labels.numpy(), class_counts=COUNTS)
    assert run("compare a.npz --scores lac --methods standard --trials 20 --json compared.json") == 0
    assert json.loads(Path("compared.json").read_text())["results"][0]["coverage"] == pytest.approx(0.9, abs=0.02)

    assert run("calibrate a.npz --score lac -o p.tacp") == 0
    true_scores = 1 - logits.double().softmax(-1)[range(599), labels]
    torch.testing.assert_close(tacp.load("p.tacp").thresholds[0].cpu(), true_scores.sort().values[539].float())
    assert run("predict p.tacp a.npz -o sets.csv") == 0
    assert len(Path("sets.csv").read_text().splitlines()) == 600
    assert run("audit p.tacp a.npz") == 0
