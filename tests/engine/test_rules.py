"""A calibration builds its rule once, and each kernel decides as the definition does."""

import math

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
