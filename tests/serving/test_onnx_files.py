"""`export_onnx` and `tacp export`: what a server that has only the file gets from it."""

import json
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from methods import COUNTS, build, simulate
from torch import nn

import tacp_torch as tacp
from tacp_torch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
NAMES = ["cat", "dog", "fox", 'a "quoted", name', "größe", "5", "", "newt"]


def opened(path):
    session = onnxruntime.InferenceSession(path)
    return session, session.get_modelmeta().custom_metadata_map


def run(session, **inputs):
    return [torch.from_numpy(out) for out in session.run(None, {k: v.numpy() for k, v in inputs.items()})]


def calibrated(*parts, **options):
    return build(*parts, **options).calibrate(*simulate(600)[:2])


def test_the_command_writes_names_metadata_and_a_free_batch_size(tmp_path, capsys):
    predictor = calibrated("APS", "none", "TailAware", alpha=0.2, class_names=NAMES)
    predictor.save(tmp_path / "p.tacp")
    assert main(["export", str(tmp_path / "p.tacp"), "-o", str(tmp_path / "sets.onnx")]) == 0
    printed = capsys.readouterr()
    assert "Input u, float32 [batch]" in printed.out
    assert printed.err == ""

    session, metadata = opened(tmp_path / "sets.onnx")
    assert {entry.name: entry.shape for entry in session.get_inputs()} == {"logits": ["batch", 8], "u": ["batch"]}
    assert [(entry.name, entry.shape) for entry in session.get_outputs()] == [("sets", ["batch", 8])]
    assert json.loads(metadata["class_names"]) == NAMES
    assert (float(metadata["alpha"]), metadata["guarantee"]) == (0.2, predictor.guarantee)
    assert b"tacp_torch/" not in (tmp_path / "sets.onnx").read_bytes(), "it holds paths of this machine"

    logits, labels, u = simulate(3000, seed=1)
    (sets,) = run(session, logits=logits, u=u)
    assert torch.equal(sets, predictor(logits, u))
    assert torch.equal(run(session, logits=logits[:1], u=u[:1])[0], sets[:1])
    assert sets[range(3000), labels].float().mean() == pytest.approx(0.8, abs=0.05)


def test_probabilities_weights_and_groups_are_inputs(tmp_path):
    logits, labels, u = simulate(900)
    given = {"weights": 0.1 + u.double(), "groups": torch.arange(900) % 3 * 7}
    predictor = build("LAC", inputs="probs").calibrate(logits.softmax(-1), labels, **given)
    inputs = tacp.export_onnx(predictor, tmp_path / "sets.onnx")
    assert inputs == {"probs": "float32 [batch, 8]", "weights": "float64 [batch]", "groups": "int64 [batch]"}

    session, metadata = opened(tmp_path / "sets.onnx")
    assert json.loads(metadata["group_ids"]) == [0, 7, 14]
    assert "class_names" not in metadata
    probs = simulate(900, seed=1)[0].softmax(-1)
    assert torch.equal(run(session, probs=probs, **given)[0], predictor(probs, **given))


@pytest.mark.parametrize("floor", [None, 0.6])
def test_a_scaling_a_cap_and_unknown_classes_are_exported(floor, tmp_path):
    logits, labels, _ = simulate(1500)
    options = {"scaling": tacp.ClassScaling(COUNTS), "unknown_index": -1, "max_size": 7}
    predictor = tacp.for_long_tail(COUNTS, floor=floor, bands=3, alpha=0.2, **options)
    predictor.calibrate(logits, labels.where(torch.arange(1500) >= 30, -1))
    tacp.export_onnx(predictor, tmp_path / "sets.onnx")
    (session, metadata), new = opened(tmp_path / "sets.onnx"), simulate(1000, seed=1)[0]
    assert "unknown classes" in metadata["guarantee"]
    assert torch.equal(run(session, logits=new)[0], predictor(new))


class Encoder(nn.Module):
    """Takes keywords and gives an object, as Hugging Face's models do."""

    def __init__(self):
        super().__init__()
        self.embed, self.drop = nn.Embedding(20, 8), nn.Dropout(0.5)

    def forward(self, input_ids, attention_mask):
        return SimpleNamespace(logits=self.drop(self.embed(input_ids) * attention_mask[..., None]).sum(1))


def test_a_model_goes_in_front_in_eval_mode_and_is_left_as_it_was(tmp_path):
    torch.manual_seed(0)
    model, predictor = Encoder(), calibrated("LAC")
    batch = {"attention_mask": torch.randint(2, (30, 5)), "input_ids": torch.randint(20, (30, 5))}
    tacp.export_onnx(predictor, tmp_path / "sets.onnx", model=model, example={k: v[:1] for k, v in batch.items()})
    assert model.drop.training

    session, _ = opened(tmp_path / "sets.onnx")
    assert [entry.name for entry in session.get_outputs()] == ["sets", "logits"]
    sets, logits = run(session, **batch)
    np.testing.assert_allclose(logits, model.eval()(**batch).logits.detach(), atol=1e-5)
    assert torch.equal(sets, predictor(logits))


class OtherInGraphs(tacp.Score):
    def compute(self, rows):
        return -rows.probs * (3 if torch.compiler.is_exporting() else 1)


class Noisy(nn.Module):
    def forward(self, x):
        return x + torch.rand_like(x)


def test_a_graph_that_differs_from_eager_mode_is_not_written(tmp_path):
    path, (logits, labels, _) = tmp_path / "sets.onnx", simulate(300)
    path.write_bytes(b"the last good one")
    with pytest.raises(ValueError, match="sets differ from PyTorch's"):
        tacp.export_onnx(tacp.ConformalPredictor(OtherInGraphs()).calibrate(logits, labels), path)
    with pytest.raises(ValueError, match="other logits than in PyTorch"):
        tacp.export_onnx(calibrated("LAC"), path, model=Noisy(), example=logits[:8])
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"the last good one"]


def test_mistakes_are_named(tmp_path):
    path, predictor, (logits, labels, _) = tmp_path / "sets.onnx", calibrated("LAC"), simulate(300)
    trials = build("LAC").calibrate(logits, labels, mask=tacp.random_splits(300, trials=2))
    for kind, match, given, options in [
        (TypeError, "tacp_torch.load", "p.tacp", {}),
        (RuntimeError, "not calibrated", build("LAC"), {}),
        (ValueError, "batch of trials", trials, {}),
        (ValueError, "batch of its inputs", predictor, {"model": nn.Identity()}),
        (ValueError, "keeps the name `u`", predictor, {"model": nn.Identity(), "example": {"u": logits}}),
        (ValueError, "but 8 are expected", predictor, {"model": nn.Linear(8, 5), "example": logits}),
        (ValueError, "rows in its first dimension", predictor, {"example": logits[0]}),
    ]:
        with pytest.raises(kind, match=match):
            tacp.export_onnx(given, path, **options)
    assert not path.exists()
