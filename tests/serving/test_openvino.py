"""Exported graphs in a second runtime, which stores constants as float16 and integers in 32 bits."""

import math

import numpy as np
import onnx
import onnxruntime
import openvino
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from methods import simulate
from onnx import numpy_helper

import tacp_torch as tacp
from tacp_torch.export.constants import in_pieces
from tacp_torch.files import group_number

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
COUNTS = [600 // rank for rank in range(1, 41)]
WIDE = [3000 // rank for rank in range(1, 301)]
BANDS = tacp.frequency_bands(COUNTS, 3)
build = tacp.ConformalPredictor
METHODS = {
    "LAC-Classwise": lambda: build(tacp.LAC(), None, tacp.Classwise()),
    "PAS-pooling-scaled": lambda: tacp.for_long_tail(COUNTS, scaling=tacp.ClassScaling(COUNTS, rows=200)),
    "PAS-probs-capped": lambda: build(tacp.PAS(COUNTS), inputs="probs", max_size=30, alpha=0.3),
    "APS-Classwise": lambda: build(tacp.APS(), None, tacp.Classwise()),
    "RAPS-TailAware": lambda: build(tacp.RAPS(lam=0.013), None, tacp.TailAware(COUNTS, bands=3), allow_empty=False),
    "LAC-SoftTACP-RC3P": lambda: build(tacp.LAC(), tacp.SoftTACP(COUNTS, lam=0.3, k_r=1), tacp.RC3P()),
    "APS-wide": lambda: build(tacp.APS(), None, tacp.PartitionWise(tacp.frequency_bands(WIDE))),
}


def in_openvino(path, **inputs):
    """As its users do: convert, save with the defaults, and load. Some CPUs would compute in bfloat16 unless told."""
    openvino.save_model(openvino.convert_model(path), path.with_suffix(".xml"))
    graph = openvino.Core().compile_model(path.with_suffix(".xml"), "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return torch.tensor(graph({name: tensor.numpy() for name, tensor in inputs.items()})[0])


def in_onnxruntime(path, **inputs):
    session = onnxruntime.InferenceSession(path)
    return torch.from_numpy(session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})[0])


def exported(predictor, folder, **options):
    """The file's path, and the names of its inputs."""
    return folder / "sets.onnx", tacp.export_onnx(predictor, folder / "sets.onnx", **options)


def assert_nearly_equal(found, expected, labels):
    """No true label is lost, though each threshold is the score of one. Others may differ at the slack's edge."""
    assert not (expected & ~found)[range(len(labels)), labels].any()
    assert int((found != expected).sum()) <= 2


@pytest.mark.parametrize("name", METHODS)
def test_a_saved_graph_gives_the_eager_sets_with_ties_masks_and_broken_rows(name, tmp_path):
    predictor, (logits, labels, u) = METHODS[name](), simulate(900, WIDE if "wide" in name else COUNTS)
    logits[::5, 30:] = -math.inf
    logits[range(900), labels] = logits[range(900), labels].clamp(min=-5)
    values = logits.softmax(-1) if predictor.inputs == "probs" else logits
    path, names = exported(predictor.calibrate(values, labels, u=u), tmp_path)
    values[0, 3], values[1, 2], values[2] = math.nan, math.inf, -math.inf
    predictor.validate_args = False
    found = in_openvino(path, **{name: {"u": u}.get(name, values) for name in names})
    assert found[:3].all()
    assert_nearly_equal(found, predictor(values, u), labels)

    graph = onnx.load(path).graph
    tensors = [*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)]
    for array in (numpy_helper.to_array(each) for each in tensors if each.data_type == onnx.TensorProto.FLOAT):
        assert np.isfinite(array).all()
        assert (array.astype(np.float16) == array).all()


def test_constants_too_large_for_the_exporter_to_work_out_are_kept_too(tmp_path):
    counts, labels = [30_000 // rank for rank in range(1, 8202)], torch.arange(30).repeat(10)
    logits = 3 * torch.randn(30, len(counts), generator=torch.Generator().manual_seed(0))[labels]
    predictor = build(tacp.LAC(), tacp.SoftTACP(counts, lam=0.3, k_r=1), tacp.Classwise()).calibrate(logits, labels)
    logits, labels = logits[:30], labels[:30]  # each ties with its class's threshold
    assert_nearly_equal(in_openvino(exported(predictor, tmp_path)[0], logits=logits), predictor(logits), labels)


def test_a_graph_from_torchs_own_exporter_keeps_the_classes_that_are_always_in(tmp_path):
    logits, labels, _ = simulate(300, COUNTS)
    predictor = METHODS["LAC-Classwise"]().calibrate(logits, labels).eval()
    logits[::2, 30:] = -math.inf
    torch.onnx.export(predictor, (logits,), tmp_path / "own.onnx", input_names=["logits"], dynamo=True, verbose=False)
    assert predictor.thresholds[30:].isinf().all()
    assert_nearly_equal(in_openvino(tmp_path / "own.onnx", logits=logits), predictor(logits), labels)


@pytest.mark.parametrize(
    "score", [tacp.LAC(temperature=0.044), tacp.APS(randomized=False, temperature=0.031)], ids=repr
)
def test_ties_survive_a_product_with_the_reciprocal_of_the_temperature(score, tmp_path):
    """Each class's rows are alike. OpenVINO makes that change if it sees the constant, as from torch's exporter."""
    labels = torch.arange(40).repeat(10)
    logits = 10 + score.temperature * simulate(40, COUNTS)[0][labels]
    predictor = build(score, None, tacp.Classwise()).calibrate(logits, labels).eval()
    torch.onnx.export(predictor, (logits,), tmp_path / "own.onnx", dynamo=True, verbose=False)
    graph = openvino.Core().compile_model(tmp_path / "own.onnx", "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    found = torch.tensor(graph(logits.numpy())[0])
    assert found[range(400), labels].all()
    assert found.sum() <= 1.01 * predictor(logits).sum()


@pytest.mark.parametrize("score", [tacp.LAC(), tacp.APS(randomized=False)], ids=repr)
def test_ties_of_a_float64_predictor_survive_a_runtime_without_it(score, tmp_path):
    logits, labels, _ = simulate(2000, COUNTS)
    logits = logits.double() * 1.1
    predictor = build(score, None, tacp.Classwise()).calibrate(logits, labels)
    assert_nearly_equal(in_openvino(exported(predictor, tmp_path)[0], logits=logits), predictor(logits), labels)


@pytest.mark.parametrize(
    ("names", "weighted"),
    [(("north", "south", "east", "7"), True), (("20260103", "20260104", "20260105", "20260106"), False)],
    ids=["text", "dates"],
)
def test_groups_with_large_numbers_are_known_in_both_runtimes(names, weighted, tmp_path):
    logits, labels, u = simulate(900, COUNTS)
    sites = torch.tensor([group_number(site) for site in names])
    given = {"groups": sites[torch.arange(900) % 4]} | ({"weights": u.double() + 0.1} if weighted else {})
    logits = logits * (1 + torch.arange(900) % 4)[:, None]  # so that the groups' thresholds differ
    predictor = build(tacp.LAC(), validate_args=False).calibrate(logits, labels, **given)
    path, _ = exported(predictor, tmp_path)
    given["groups"][0] = group_number("west")
    for run in (in_openvino, in_onnxruntime):
        found = run(path, logits=logits, **given)
        assert found[0].all()
        assert_nearly_equal(found, predictor(logits, **given), labels)


def test_groups_that_32_bits_would_confuse_are_refused(tmp_path):
    logits, labels, _ = simulate(200, COUNTS)
    predictor = build(tacp.LAC()).calibrate(logits, labels, groups=5 + 2**32 * (torch.arange(200) % 2))
    with pytest.raises(ValueError, match=r"low 32 bits.*Number the groups from 0"):
        exported(predictor, tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_constants_are_kept_behind_a_model_that_changes_nothing(tmp_path):
    logits, labels, _ = simulate(900, COUNTS)
    predictor = build(tacp.APS(randomized=False), None, tacp.Classwise()).calibrate(logits, labels)
    path, _ = exported(predictor, tmp_path, model=torch.nn.Identity(), example=logits)
    assert_nearly_equal(in_openvino(path, input=logits), predictor(logits), labels)


def test_the_constants_of_a_model_in_front_are_left_as_they_are(tmp_path):
    model, (inputs, labels, _) = torch.nn.Linear(40, 40).requires_grad_(False), simulate(300, COUNTS)
    predictor = build(tacp.APS(randomized=False)).calibrate(model(inputs), labels)
    path, _ = exported(predictor, tmp_path, model=model, example=inputs)
    arrays = [numpy_helper.to_array(tensor) for tensor in onnx.load(path).graph.initializer]
    assert any(np.array_equal(array, model.bias) for array in arrays)
    assert in_openvino(path, input=inputs).sum() == pytest.approx(int(predictor(model(inputs)).sum()), rel=0.01)


@pytest.mark.parametrize("inside", [False, True], ids=["throughout", "inside"])
def test_a_bfloat16_model_is_refused_with_a_remedy(inside, tmp_path):
    class Model(torch.nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs.bfloat16()).to(inputs.dtype)

    model, (inputs, labels, _) = Model(40, 40).bfloat16().requires_grad_(False), simulate(100, COUNTS)
    inputs = inputs if inside else inputs.bfloat16()
    with pytest.raises(ValueError, match=r"bfloat16.*`\.float\(\)`"):
        exported(build(tacp.LAC()).calibrate(model(inputs), labels), tmp_path, model=model, example=inputs)


@given(st.data(), st.sampled_from([32, 64]))
def test_any_constant_is_the_sum_of_its_pieces(data, bits):
    array = np.array(data.draw(st.lists(st.floats(width=bits), min_size=1, max_size=4)), dtype=f"float{bits}")
    pieces, exponent = in_pieces(array)
    for part in (*pieces, exponent):
        assert np.isfinite(part).all()
        assert (part.astype(np.float16) == part).all()
    total = sum(piece * 2.0 ** (-11 * place) for place, piece in enumerate(pieces))
    with np.errstate(over="ignore", invalid="ignore"):
        np.testing.assert_array_equal(total * np.exp2(exponent), array)
