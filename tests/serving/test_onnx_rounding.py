"""Rounding in an ONNX file loses no coverage, after the exporter's optimiser and in a runtime without float64."""

import onnx
import onnxruntime
import pytest
import torch
from methods import simulate
from onnx import TensorProto, numpy_helper

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
CLASSES = 100


def exported(predictor, folder):
    tacp.export_onnx(predictor, folder / "sets.onnx")
    return onnx.load(folder / "sets.onnx")


def sets_of(model, **inputs):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return torch.from_numpy(session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})[0])


def narrow(model):
    """Turn every float64 in `model` into float32, as TensorRT does."""
    graph = model.graph
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    for tensor in [*graph.initializer, *(attribute.t for attribute in attributes)]:
        if tensor.data_type == TensorProto.DOUBLE:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype("float32"), tensor.name))
    for attribute in attributes:
        if attribute.name == "to" and attribute.i == TensorProto.DOUBLE:
            attribute.i = TensorProto.FLOAT
    for value in [*graph.input, *graph.value_info]:
        if value.type.tensor_type.elem_type == TensorProto.DOUBLE:
            value.type.tensor_type.elem_type = TensorProto.FLOAT


@pytest.mark.parametrize("score", [tacp.LAC(), tacp.APS(randomized=False), tacp.Margin()], ids=["LAC", "APS", "Margin"])
def test_rows_that_tie_with_their_thresholds_stay_covered(score, tmp_path):
    """Each class's threshold is the score of one of these rows."""
    logits, labels, _ = simulate(3000, [1] * CLASSES)
    predictor = tacp.ConformalPredictor(score, quantile=tacp.Classwise()).calibrate(logits, labels)
    lost = predictor(logits) & ~sets_of(exported(predictor, tmp_path), logits=logits)
    assert int(lost[range(3000), labels].sum()) == 0


@pytest.mark.parametrize(
    "score", [tacp.RAPS(lam=0.013, k_reg=0, randomized=False), tacp.SAPS(randomized=False)], ids=repr
)
def test_a_float64_graph_keeps_all_digits_of_a_cost_of_rank(score, tmp_path):
    logits, labels, _ = simulate(3000, [1] * CLASSES)
    predictor = tacp.ConformalPredictor(score, quantile=tacp.Classwise()).calibrate(logits.double(), labels)
    lost = predictor(logits.double()) & ~sets_of(exported(predictor, tmp_path), logits=logits.double())
    assert int(lost.sum()) == 0


def test_a_weighted_graph_in_float32_moves_alpha_by_less_than_a_ten_thousandth(tmp_path):
    logits, labels, u = simulate(3000, [1] * CLASSES)
    weights = torch.where(labels % 2 == 0, 1.0, u + 0.1)  # equal weights put a class's share right on 1 − α
    predictor = tacp.ConformalPredictor(tacp.LAC(), quantile=tacp.Classwise())
    model = exported(predictor.calibrate(logits, labels, weights=weights), tmp_path)
    narrow(model)
    sets = sets_of(model, logits=logits, weights=weights)
    smaller = predictor.with_alpha(0.1001)(logits, weights=weights)
    larger = predictor.with_alpha(0.0999)(logits, weights=weights)
    assert not (smaller & ~sets).any()
    assert not (sets & ~larger).any()
