"""A calibration builds its rule once, and each kernel decides as the definition does."""

import copy
import math
from contextlib import nullcontext

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from methods import COUNTS, build, simulate
from timing.counting import Operations, plain_path

import tacp_torch as tacp
from tacp_torch.engine.rules.cutoff import Cutoff
from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.dense import Dense
from tacp_torch.engine.rules.floor import Floor
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.predictor import calibration_of

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")


class OwnLAC(tacp.LAC):
    def compute(self, rows):
        return -rows.probs.square()


@pytest.mark.parametrize(
    ("method", "kernel"),
    [
        (lambda: build("LAC"), Floor),
        (lambda: tacp.for_long_tail(COUNTS, scaling=tacp.ClassScaling(COUNTS, rows=50)), Floor),
        (lambda: build("APS"), Cutoff),
        (lambda: build("APS", "TACP"), Cutoff),
        (lambda: build("LAC", "TACP"), Dense),
        (lambda: build("LAC", max_size=7), Dense),
        (lambda: tacp.ConformalPredictor(OwnLAC()), Dense),
    ],
)
def test_the_kernel_is_chosen_when_calibrating_or_loading_and_never_in_a_call(method, kernel, monkeypatch):
    logits, labels, u = simulate(300)
    predictor, loaded = method().calibrate(logits, labels), method()
    loaded.load_state_dict(predictor.state_dict())
    assert type(calibration_of(predictor).kernel) is type(calibration_of(loaded).kernel) is kernel
    monkeypatch.delattr(Definition, "__init__")
    assert torch.equal(loaded(logits, u), predictor(logits, u))


@settings(max_examples=60, deadline=None)
@given(
    scale=st.sampled_from([0.01, 1, 8, 30, 60, 300]),
    gamma=st.sampled_from([0, 1, 3, 9, 40]),
    temperature=st.sampled_from([1, 0.07, 2.5]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    seed=st.integers(0, 1000),
)
def test_a_floor_admits_what_the_definition_does_and_hardly_more(scale, gamma, temperature, dtype, seed):
    """Each class's rows are alike and tie with its threshold, down to probabilities too small for a normal float."""
    labels = torch.arange(8).repeat(10)
    noise = torch.randn(208, 8, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    logits = scale * torch.cat([noise[:8][labels], noise[8:]])
    logits[80::3, 5:] = -math.inf
    score = tacp.PAS(COUNTS, gamma=gamma, weights=[1, 1e-9, 1, 0, 1, 1e9, 1, 1], temperature=temperature)
    predictor = tacp.ConformalPredictor(score, None, tacp.Classwise(), validate_args=False)
    kernel = calibration_of(predictor.calibrate(logits[:80], labels)).kernel
    found, defined = predictor(logits), Dense(kernel.definition).sets(Batch(logits, False))[0]
    assert found[range(80), labels].all()

    scores, limits = predictor.scores(logits), predictor.thresholds
    on_the_edge = (scores - limits).abs() < 2**-14 * limits.abs()
    has_digits = (logits / temperature).softmax(-1) > 1e5 * torch.finfo(dtype).tiny * torch.finfo(dtype).eps
    assert not (defined & ~found & ~on_the_edge).any()
    assert not (found & ~defined & ~on_the_edge & has_digits).any()
    assert torch.equal(found[80::3, 5:], defined[80::3, 5:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_good_input_costs_one_wait_even_with_masked_logits_or_a_sum_beyond_float16(dtype):
    logits, labels, _ = simulate(3000)
    predictor = build("LAC").calibrate(logits, labels)
    logits[::2, 4:] = -math.inf
    with plain_path(), Operations(as_device=True) as operations:
        predictor((logits + 100).to(dtype))
    assert operations.syncs == 1


def two_calibrations(method):
    """Two predictors whose thresholds differ much, and rows for them."""
    logits, labels, u = simulate(600)
    ours, theirs = method().calibrate(4 * logits[:300], labels[:300]), method().calibrate(logits[300:], labels[300:])
    assert not torch.equal(ours(logits, u), theirs(logits, u))
    return ours, theirs, (logits, u)


def overwrite(ours, theirs):
    """As a broadcast or an average of weights does, of which PyTorch keeps no count."""
    for own, other in zip(ours.buffers(), theirs.buffers(), strict=True):
        own.data.copy_(other)


METHODS = [lambda: build("LAC"), lambda: tacp.for_long_tail(COUNTS), lambda: build("APS", "TACP")]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("path", [nullcontext, plain_path], ids=["as a CPU", "as a GPU"])
def test_the_rule_follows_buffers_that_were_overwritten_in_place(method, path):
    with path():
        ours, theirs, rows = two_calibrations(method)
        overwrite(ours, theirs)
        twin = copy.deepcopy(ours)
        assert torch.equal(ours(*rows), theirs(*rows))
        assert torch.equal(twin(*rows), theirs(*rows))


@pytest.mark.parametrize("method", METHODS)
def test_so_does_a_compiled_one(method):
    ours, theirs, rows = two_calibrations(method)
    torch.compiler.reset()
    compiled = torch.compile(ours, fullgraph=True, backend="eager")
    compiled(*rows)
    overwrite(ours, theirs)
    assert torch.equal(compiled(*rows), theirs(*rows))


@pytest.mark.parametrize("method", METHODS)
def test_a_copy_made_in_inference_mode_serves_and_follows_a_load(method):
    ours, theirs, rows = two_calibrations(method)
    with torch.inference_mode():
        twin = copy.deepcopy(ours)
    assert torch.equal(twin(*rows), ours(*rows))
    twin.load_state_dict(theirs.state_dict())
    assert torch.equal(twin(*rows), theirs(*rows))


def test_a_row_that_the_scaling_cannot_take_gets_the_full_set():
    logits, labels, _ = simulate(600)
    scaling = tacp.ClassScaling(COUNTS).fit(logits[300:], labels[300:])
    predictor = tacp.ConformalPredictor(tacp.TopK(), scaling=scaling, inputs="probs", validate_args=False)
    probs = logits[:2].softmax(-1)
    probs[0], probs[1, 3] = 0, -1e-9
    assert predictor.calibrate(logits[:300].softmax(-1), labels[:300])(probs).all()
    predictor = tacp.ConformalPredictor(tacp.TopK(), scaling=scaling).calibrate(logits[:300], labels[:300])
    assert predictor(1e300 * logits[:2].double().abs()).all()
