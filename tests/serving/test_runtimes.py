"""Serving in other settings: wide graphs, float16, several devices, CUDA graphs and vmap."""

import math
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from device_ops import count
from methods import build, simulate
from onnxruntime.transformers.float16 import convert_float_to_float16
from serving_cases import calibrated, inputs_for
from timing.counting import CAN_FAKE_CUDA, Operations, fake_cuda, plain_path
from torch import nn
from torch.export import Dim

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.ops import memory, placement

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning",
    "ignore::DeprecationWarning",
    "ignore:# The axis name",
    "ignore::tacp_torch.ConformalWarning",
    "ignore:the float32 number",
)
needs_fake_cuda = pytest.mark.skipif(not CAN_FAKE_CUDA, reason="this PyTorch cannot fake CUDA without a driver")
WIDE = [3000 // rank for rank in range(1, 301)]


class Served(nn.Module):
    def __init__(self, predictor, *names):
        super().__init__()
        self.predictor, self.names = predictor, names

    def forward(self, logits, u, *extras):
        return self.predictor(inputs_for(self.predictor, logits), u, **dict(zip(self.names, extras, strict=True)))


def exported(module, *example):
    batch = {0: Dim("batch")}
    shapes = (batch, batch, (batch,) * (len(example) - 2))[: min(len(example), 3)]
    return torch.export.export(module.eval(), tuple(part[:3].clone() for part in example), dynamic_shapes=shapes)


def run_onnx(model, *inputs):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    feed = {entry.name: part.numpy() for entry, part in zip(session.get_inputs(), inputs, strict=False)}
    return torch.from_numpy(session.run(None, feed)[0])


def to_onnx(program):
    return torch.onnx.export(program, dynamo=True, verbose=False).model_proto


def wide_rows():
    logits, _, u = simulate(700, WIDE, seed=1)
    logits[:100], logits[100:200], logits[200:210] = logits[:100].round(), 8 * logits[100:200], 0
    logits[300:400, 30:], logits[400:500, 30:], logits[500:520, 9:] = -math.inf, -1e9, torch.finfo().min
    logits[520:540] += 1000
    logits[-1, 5], logits[-2, 7], logits[-3] = math.nan, math.inf, -math.inf
    return logits, u


WIDE_METHODS = {
    "APS": lambda: tacp.ConformalPredictor(tacp.APS()),
    "probs-TailAware": lambda: tacp.ConformalPredictor(tacp.APS(), None, tacp.TailAware(WIDE, bands=3), inputs="probs"),
    "RAPS-TACP": lambda: tacp.ConformalPredictor(
        tacp.RAPS(temperature=1.5), tacp.TACP(WIDE, randomized=True), alpha=0.3
    ),
    "TopK": lambda: tacp.ConformalPredictor(tacp.TopK(), alpha=0.2),
    "SAPS": lambda: tacp.ConformalPredictor(tacp.SAPS(), alpha=0.8, allow_empty=False),
    "Margin": lambda: tacp.ConformalPredictor(tacp.Margin(), alpha=0.3),
}


@pytest.mark.parametrize("name", WIDE_METHODS)
def test_a_wide_graph_needs_no_sort_and_gives_the_eager_sets(name):
    predictor, (logits, labels, _) = WIDE_METHODS[name](), simulate(1500, WIDE)
    served, rows = Served(predictor.calibrate(inputs_for(predictor, logits), labels)), wide_rows()
    predictor.validate_args = False
    program, expected = exported(served, *rows), served(*rows)
    assert "sort" not in program.graph_module.code
    assert expected[-3:].all()
    assert torch.equal(program.module()(*rows), expected)
    assert torch.equal(program.module()(rows[0][:1], rows[1][:1]), expected[:1])
    if name == "APS":
        model = to_onnx(program)
        assert "TopK" not in {node.op_type for node in model.graph.node}
        assert torch.equal(run_onnx(model, *rows), expected)


@pytest.mark.parametrize(
    "parts", [("APS", "TACP", "PartitionWise"), ("PAS", "none", "Standard"), ("LAC", "none", "TailAware")], ids="-".join
)
def test_weights_and_groups_are_inputs_of_a_graph(parts):
    logits, labels, u = simulate(900)
    given = {"weights": 0.1 + u.flip(0), "groups": torch.arange(900) % 3 * 7}
    if parts[0] != "APS":
        del given["weights"]
    served = Served(build(*parts).calibrate(logits, labels, **given), *given)
    served.predictor.validate_args, given["groups"][4] = False, 5
    rows = (simulate(900, seed=1)[0], u, *given.values())
    expected = served(*rows)
    assert expected[4].all()
    assert torch.equal(run_onnx(to_onnx(exported(served, *rows)), *rows), expected)
    torch.compiler.reset()
    assert torch.equal(torch.compile(served, fullgraph=True, backend="eager")(*rows), expected)


@pytest.mark.parametrize(("score", "factor"), [("LAC", 3), ("PAS", 1), ("PAS", 3)])
def test_lac_and_pas_keep_their_sets_in_float16(score, factor):
    data = example_outputs()
    logits, half = factor * data.logits.float(), torch.arange(len(data.labels)) % 2 == 0
    part = tacp.LAC() if score == "LAC" else tacp.PAS(data.class_counts, gamma=None)
    predictor = tacp.ConformalPredictor(part).calibrate(logits[half], data.labels[half])
    program = torch.export.export(nn.Sequential(predictor), (logits[:3],), dynamic_shapes=({0: Dim("batch")},))
    assert torch.equal(program.module()(logits), predictor(logits))
    found, expected = (
        run_onnx(convert_float_to_float16(to_onnx(program), keep_io_types=True), logits),
        predictor(logits),
    )
    rows = range(len(logits))
    assert found[rows, data.labels].float().mean() == pytest.approx(
        expected[rows, data.labels].float().mean().item(), abs=0.002
    )
    assert found.sum() == pytest.approx(expected.sum().item(), rel=0.01)


def test_the_manuals_recipe_converts_only_the_model_to_float16(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, model = example_outputs(), nn.Linear(100, 100).eval()
    model.load_state_dict({"weight": 3 * torch.eye(100), "bias": torch.zeros(100)})
    images, predictor = data.logits.float(), tacp.ConformalPredictor(tacp.APS(randomized=False))
    page = (Path(__file__).parents[2] / "docs" / "serving.md").read_text(encoding="utf-8")
    names = {
        "torch": torch,
        "tacp": tacp,
        "model": model,
        "predictor": predictor,
        "images": images[::2].contiguous(),
        "labels": data.labels[::2],
    }
    exec(page.partition("### Float16")[2].split("```")[1].removeprefix("python"), names)
    fresh, labels = images[1::2].contiguous(), data.labels[1::2]
    found = run_onnx(onnx.load("served.onnx"), fresh)
    assert (found != predictor(run_onnx(names["small"].model, fresh))).sum() <= 2
    assert found[range(len(labels)), labels].float().mean() > 0.88


def test_the_replicas_of_data_parallel_work():
    """`nn.parallel.replicate` needs GPUs. This does to each module what it does."""

    def replicated(module):
        replica = module._replicate_for_data_parallel()
        for name, child in module._modules.items():
            replica._modules[name] = None
            setattr(replica, name, None if child is None else replicated(child))
        for name, buffer in module._buffers.items():
            setattr(replica, name, None if buffer is None else buffer.clone())
        return replica

    logits, _, u = simulate(50)
    for predictor in calibrated().values():
        expected = predictor(inputs_for(predictor, logits), u)
        assert torch.equal(replicated(predictor)(inputs_for(predictor, logits), u), expected)


@pytest.mark.parametrize(
    "parts", [("APS", "TACP", "Standard"), ("PAS", "SoftTACP", "RC3P-I"), ("LAC", "none", "TailAware")], ids="-".join
)
def test_a_predictor_on_the_cpu_is_exported_behind_a_model_on_cuda(parts):
    predictor = build(*parts).calibrate(*simulate(300)[:2])
    with fake_cuda() as device:
        logits = torch.empty(4, 8, device=device)
    program = torch.export.export(nn.Sequential(nn.Identity(), predictor), (logits,))
    (output,) = program.graph.output_node().args[0]
    assert output.meta["val"].device == device
    assert predictor.calibration.limits.is_cpu


def test_a_call_waits_once():
    logits, labels, u = simulate(4000)
    given = {"weights": u + 1, "groups": labels % 2}
    predictor = build("APS", "TACP").calibrate(logits, labels, **given)
    with plain_path(), tacp.memory_budget(0.5), Operations(as_device=True) as checked:
        predictor(logits, u, **given)
    assert checked.syncs == 1


@needs_fake_cuda
def test_a_call_does_not_wait_during_capture(monkeypatch):
    monkeypatch.setattr(placement, "_is_capturing", lambda: True)
    with fake_cuda() as device:
        predictor = build("APS", "TACP", validate_args=False)
        predictor.calibrate(torch.empty(40, 8, device=device), torch.empty(40, dtype=torch.long, device=device))
        predictor.validate_args = True
        with Operations() as captured:
            predictor(torch.empty(40, 8, device=device))
    assert (captured.syncs, captured.kernels > 0) == (0, True)


def test_vmap_gives_the_sets_of_a_batch():
    logits, _, u = simulate(60)
    for predictor in calibrated().values():
        values = inputs_for(predictor, logits)
        assert torch.equal(
            torch.vmap(predictor)(values.view(6, 10, 8), u.view(6, 10)).flatten(0, 1), predictor(values, u)
        )
    logits, labels, u = simulate(600, WIDE)
    predictor = tacp.ConformalPredictor(tacp.APS(), tacp.TACP(WIDE), validate_args=False).calibrate(
        logits[100:], labels[100:]
    )
    assert torch.equal(torch.vmap(predictor)(logits[:100], u[:100]), predictor(logits[:100], u[:100]))


def test_per_class_metrics_add_no_int64_by_index():
    """MPS refuses that."""

    class NoInt64(Operations):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert not (
                func.overloadpacket.__name__.startswith(("index_add", "scatter_add")) and args[0].dtype == torch.long
            )
            return super().__torch_dispatch__(func, types, args, kwargs)

    with NoInt64():
        found = tacp.ClassCoverage(2)(torch.eye(2, dtype=torch.bool), torch.tensor([0, 0]))
    np.testing.assert_equal(found.numpy(), [0.5, math.nan])


@pytest.mark.parametrize(("score", "most"), [("LAC", 8), ("APS", 19)])
def test_a_forward_pass_is_a_few_operations(score, most):
    """With checks off, five of them give the full set to a row with a NaN."""
    assert count(build(score), 100, 1000, 2)[1].kernels <= most


@needs_fake_cuda
def test_a_gpus_budget_follows_its_memory(monkeypatch):
    with fake_cuda() as device:
        like = torch.empty(1, device=device)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: type("Card", (), {"total_memory": 80 * 2**30}))
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 74 * 2**30)
    assert memory.budget(like) == 3 * 2**30
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 0)
    assert (memory.budget(like), memory.budget(torch.empty(1))) == (10 * 2**30, 256 * 2**20)
    with tacp.memory_budget(64):
        assert memory.budget(like) == 64 * 2**20
