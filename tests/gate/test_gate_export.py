"""The output `accepted`, in onnxruntime and OpenVINO, and in float16."""

import math
from unittest import mock

import onnx
import onnxruntime
import openvino
import pytest
import torch
from gate_reference import log_odds, rows_with
from methods import gaussian
from onnxruntime.transformers.float16 import convert_float_to_float16

import tacp_torch as tacp
from tacp_torch.export.gates import check_accepted
from tacp_torch.gate.deciding import exceed
from tacp_torch.gate.results import for_float16

pytestmark = pytest.mark.filterwarnings("ignore")
LOGITS, LABELS, COUNTS = gaussian(8, 10, 2.2, rows=1200)


def in_onnxruntime(model, rows):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return torch.from_numpy(session.run(["accepted"], {session.get_inputs()[0].name: rows.numpy()})[0])


def in_openvino(path, rows):
    openvino.save_model(openvino.convert_model(path), path.with_suffix(".xml"))
    graph = openvino.Core().compile_model(path.with_suffix(".xml"), "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return torch.tensor(graph(rows.numpy())["accepted"])


def lac(values, inputs="logits"):
    return tacp.ConformalPredictor(tacp.LAC(), inputs=inputs).calibrate(values, LABELS)


@pytest.mark.parametrize(("inputs", "lost"), [("logits", 0.03), ("probs", 0.03), ("logits", 0.0001)])
def test_both_runtimes_decide_as_pytorch_does(inputs, lost, tmp_path):
    """The rows include the one that set the threshold, some just around it, certain ones and broken ones."""
    convert = (lambda rows: rows.softmax(-1)) if inputs == "probs" else (lambda rows: rows)
    gate = tacp.AutoAccept(lost=lost, inputs=inputs).calibrate(convert(LOGITS), LABELS)
    tacp.export_onnx(lac(convert(LOGITS), inputs), tmp_path / "sets.onnx", gate=gate)
    edge = torch.full((7, 8), -math.inf)
    edge[:6, 0] = 0
    edge[:2, 1] = -gate.threshold.clamp(max=9) + torch.tensor([3e-5, -3e-5])
    edge[3:5, 1] = torch.tensor([math.nan, math.inf])
    edge[5, 7] = math.nan
    rows, model = convert(torch.cat([LOGITS, edge])), onnx.load(tmp_path / "sets.onnx")
    gate.validate_args = False
    expected, is_open = gate(rows), lost > 0.001
    assert expected[-7:].tolist() == [False, is_open, is_open, False, False, False, False]
    assert torch.equal(in_onnxruntime(model, rows), expected)
    assert torch.equal(in_openvino(tmp_path / "sets.onnx", rows), expected)
    assert {entry.key: entry.value for entry in model.metadata_props}["gate_guarantee"] == gate.guarantee


def test_a_graph_in_float16_accepts_nearly_as_many_rows_and_no_other(tmp_path):
    logits, model = LOGITS + 40, torch.nn.Identity()
    gate = tacp.AutoAccept(error=0.1, lost=0.05).calibrate(logits, LABELS)
    tacp.export_onnx(lac(logits), tmp_path / "a.onnx", model=model, example=logits, gate=gate, precision="float16")
    graph = onnx.load(tmp_path / "a.onnx")
    assert [output.name for output in graph.graph.output] == ["sets", "logits", "accepted"]
    accepted = in_onnxruntime(convert_float_to_float16(graph, keep_io_types=True), logits)
    assert not (accepted & ~gate(logits)).any()
    assert accepted.sum() > 0.9 * gate(logits).sum()


@pytest.mark.parametrize("promise", [{"error": 0.05}, {"lost": 0.05}])
@pytest.mark.parametrize("offset", [0.013, 30.3, -100.7])
def test_ties_keep_their_side_when_every_step_is_rounded_to_float16(promise, offset):
    logits, labels = rows_with(
        [2.01] * 1000 + [4.01] * 1000, (torch.arange(2000) % 2 == 0) | (torch.arange(2000) >= 1000)
    )
    logits = logits + offset + torch.linspace(0, 5, 2000)[:, None]
    threshold = for_float16(tacp.AutoAccept(**promise).calibrate(logits, labels)).threshold
    assert exceed(logits.half(), threshold.half(), False).tolist() == [False] * 1000 + [True] * 1000


def test_the_check_allows_rounding_and_nothing_more():
    gate = tacp.AutoAccept(lost=0.03).calibrate(LOGITS, LABELS)
    rows = torch.full((2, 8), -math.inf)
    rows[:, 0], rows[:, 1] = gate.threshold + torch.tensor([1e-5, 0.01]), 0
    assert (log_odds(rows) > gate.threshold).all()
    check_accepted(torch.tensor([False, True]), gate, rows, False)
    with pytest.raises(ValueError, match="accepts other rows"):
        check_accepted(torch.tensor([True, False]), gate, rows, False)


def test_a_graph_that_decides_otherwise_is_not_written(tmp_path):
    gate = tacp.AutoAccept(lost=0.03).calibrate(LOGITS, LABELS)
    wrong = mock.patch("tacp_torch.gate.deciding.exceed", lambda values, *_: values[:, 0] > 0)
    with wrong, pytest.raises(ValueError, match="accepts other rows"):
        tacp.export_onnx(lac(LOGITS), tmp_path / "a.onnx", gate=gate)
    assert not list(tmp_path.iterdir())


def test_a_gate_that_does_not_fit_is_refused(tmp_path):
    predictor, build = lac(LOGITS), tacp.AutoAccept
    predictor.class_names = list("abcdefgh")
    cases = {
        "must be an AutoAccept": predictor,
        "not calibrated": build(lost=0.1),
        "has 9 classes": build(lost=0.1).calibrate(torch.cat([LOGITS, LOGITS[:, :1] - 9], 1), LABELS),
        "takes probabilities": build(lost=0.1, inputs="probs").calibrate(LOGITS.softmax(-1), LABELS),
        "another order": build(lost=0.1, class_names=list("bacdefgh")).calibrate(LOGITS, LABELS),
        "would accept nothing": build(error=0.1).calibrate(LOGITS + 20_000, LABELS),
    }
    for message, gate in cases.items():
        with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
            tacp.export_onnx(predictor, tmp_path / "a.onnx", gate=gate, precision="float16")
