"""`precision="float16"`: a graph whose sets hold the eager ones after all of it has been rounded."""

import math

import onnx
import onnxruntime
import pytest
import torch
from methods import simulate
from onnx.reference import ReferenceEvaluator
from onnxruntime.transformers.float16 import convert_float_to_float16

import tacp_torch as tacp
from tacp_torch import cli
from tacp_torch.data import example_outputs
from tacp_torch.engine.rules import graphs

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning", "ignore::RuntimeWarning")
DATA = example_outputs()
COUNTS = [600 // rank for rank in range(1, 41)]
build = tacp.ConformalPredictor


class Own(tacp.LAC):
    def compute(self, rows):
        return -rows.probs.sqrt()


def in_float16(path, **inputs):
    """The sets of the converted graph: in onnxruntime, which keeps some steps in float32, and with all rounded."""
    half = convert_float_to_float16(onnx.load(path), keep_io_types=True)
    feed = {name: tensor.numpy() for name, tensor in inputs.items()}
    yield torch.from_numpy(onnxruntime.InferenceSession(half.SerializeToString()).run(None, feed)[0])
    half = convert_float_to_float16(onnx.load(path), op_block_list=[])
    yield torch.from_numpy(ReferenceEvaluator(half).run(None, feed | {"logits": feed["logits"].astype("float16")})[0])


@pytest.mark.parametrize(
    ("method", "shift", "most"),
    [
        (lambda: build(tacp.LAC()), 0, 1.04),
        (lambda: build(tacp.PAS(DATA.class_counts, gamma=1.5), None, tacp.Classwise()), 0, 1.04),
        (lambda: tacp.for_long_tail(DATA.class_counts), 300, 1.4),
        (lambda: build(tacp.LAC(temperature=0.7), None, tacp.Classwise()), -20, 1.15),
    ],
    ids=["LAC", "PAS-Classwise", "large-logits", "temperature"],
)
def test_the_sets_hold_the_eager_ones_and_are_little_larger(method, shift, most, tmp_path):
    logits = 1.01 * DATA.logits.float() + shift  # the file's own are exact in float16
    predictor = method().calibrate(logits, DATA.labels)
    logits[::7, 60:] = -math.inf
    tacp.export_onnx(predictor, tmp_path / "sets.onnx", precision="float16")
    expected = predictor(logits)
    for found in in_float16(tmp_path / "sets.onnx", logits=logits):
        assert not (expected & ~found).any()
        assert found.sum() <= most * expected.sum()


def test_without_the_margin_rounded_logits_lose_ties(tmp_path):
    """Each class's rows are alike, and so tie with its threshold."""
    labels = torch.arange(40).repeat(10)
    logits, groups = 3 * simulate(40, COUNTS)[0][labels], torch.zeros_like(labels)
    predictor, coverage = build(tacp.LAC(), None, tacp.Classwise()).calibrate(logits, labels, groups=groups), {}
    for precision in ("float32", "float16"):
        tacp.export_onnx(predictor, tmp_path / "sets.onnx", precision=precision)
        *_, found = in_float16(tmp_path / "sets.onnx", logits=logits, groups=groups)
        coverage[precision] = found[range(400), labels].float().mean()
    assert coverage["float32"] < 0.9
    assert coverage["float16"] == 1


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (lambda: build(tacp.APS()), "ranks"),
        (lambda: build(tacp.LAC(), tacp.TACP(COUNTS)), "ranks"),
        (lambda: build(tacp.LAC(), None, tacp.RC3P()), "ranks"),
        (lambda: build(tacp.LAC(), max_size=35), "ranks"),
        (lambda: build(tacp.LAC(), inputs="probs"), "probabilities"),
        (lambda: tacp.for_long_tail(COUNTS, scaling=tacp.ClassScaling(COUNTS, rows=50)), "scaling"),
        (lambda: build(tacp.LAC()), "weights"),
        (lambda: build(Own()), "your own"),
    ],
)
def test_a_method_that_no_margin_makes_safe_is_refused(method, reason, tmp_path):
    predictor, (logits, labels, u) = method(), simulate(300, COUNTS)
    values = logits.softmax(-1) if reason == "probabilities" else logits
    predictor.calibrate(values, labels, weights=u + 1 if reason == "weights" else None)
    with pytest.raises(ValueError, match=f"float16.*since .*{reason}.*Convert the model alone"):
        tacp.export_onnx(predictor, tmp_path / "sets.onnx", precision="float16")
    assert not list(tmp_path.iterdir())


def test_the_export_notices_a_margin_that_is_too_small(tmp_path, monkeypatch):
    predictor = build(tacp.LAC()).calibrate(*simulate(300, COUNTS)[:2])
    with pytest.raises(ValueError, match="`precision` must be"):
        tacp.export_onnx(predictor, tmp_path / "sets.onnx", precision="bfloat16")
    monkeypatch.setattr(graphs, "_drift", lambda *_: -0.01)
    with pytest.raises(ValueError, match="still lack a label"):
        tacp.export_onnx(predictor, tmp_path / "sets.onnx", precision="float16")


def test_a_model_goes_in_front_and_the_predictor_keeps_its_own_sets(tmp_path):
    model, (inputs, labels, _) = torch.nn.Linear(40, 40).requires_grad_(False), simulate(300, COUNTS)
    predictor = build(tacp.PAS(COUNTS), alpha=0.9, allow_empty=False).calibrate(model(inputs), labels)
    tacp.export_onnx(predictor, tmp_path / "sets.onnx", model=model, example=inputs, precision="float16")
    assert onnxruntime.InferenceSession(tmp_path / "sets.onnx").run(None, {"input": inputs.numpy()})[0].any(-1).all()
    program = torch.export.export(predictor, (model(inputs),))
    assert torch.equal(program.module()(model(inputs)), predictor(model(inputs)))


def test_the_command_takes_the_precision(tmp_path, capsys):
    logits, labels, _ = simulate(300, COUNTS)
    command = ["export", str(tmp_path / "p.tacp"), "-o", str(tmp_path / "sets.onnx"), "--precision", "float16"]
    build(tacp.LAC()).calibrate(logits, labels).save(tmp_path / "p.tacp")
    assert cli.main(command) == 0
    assert "hold PyTorch's" in capsys.readouterr().out
    assert {entry.key: entry.value for entry in onnx.load(command[3]).metadata_props}["precision"] == "float16"
    build(tacp.APS()).calibrate(logits, labels).save(tmp_path / "p.tacp")
    assert cli.main(command) != 0
    assert "cannot be made safe for --precision float16, since it depends on ranks" in capsys.readouterr().err
