"""Ordinary uses in which the served sets could part from the calibrated ones, while trials report full coverage."""

import io
import math
import pickle
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from methods import gaussian
from serving_cases import Served

import tacp_torch as tacp
from tacp_torch import ConformalPredictor
from tacp_torch.data import example_outputs

pytestmark = pytest.mark.filterwarnings(
    "ignore::tacp_torch.ConformalWarning", "ignore::FutureWarning", "ignore::DeprecationWarning"
)
DATA = example_outputs()
LOGITS, LABELS, COUNTS = DATA.logits.float(), DATA.labels, DATA.class_counts
U = torch.rand(len(LABELS), generator=torch.Generator().manual_seed(0))
SPLIT = tacp.random_splits(len(LABELS), trials=1)[0]


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def coverage(sets, labels):
    return sets[range(len(labels)), labels].double().mean().item()


def calibrated(predictor):
    return predictor.calibrate(LOGITS[SPLIT], LABELS[SPLIT], u=U[SPLIT])


def assert_serves_what_trials_report(predictor, logits=LOGITS, labels=LABELS, split=SPLIT, u=U):
    result = tacp.run_trials(predictor, logits, labels, split[None], u=u)
    sets = predictor.calibrate(logits[split], labels[split], u=u[split])(logits, u)
    assert coverage(sets[split], labels[split]) >= 0.9
    assert coverage(sets[~split], labels[~split]) == pytest.approx(result.coverage.item(), abs=1e-3)
    assert sets[~split].sum(-1).double().mean().item() == pytest.approx(result.avg_size.item(), rel=1e-3)
    return sets


def exported(predictor, values):
    return torch.export.export(torch.nn.Sequential(predictor).eval(), (values,)).module()(values)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    "score", [tacp.APS(), tacp.APS(randomized=False), tacp.RAPS(), tacp.SAPS(), tacp.TopK(), tacp.LAC()], ids=repr
)
def test_the_older_onnx_exporter(score):
    onnxruntime = pytest.importorskip("onnxruntime")
    logits, labels, _ = gaussian(6, 1, 2.0, rows=1000)
    predictor, file, u = ConformalPredictor(score).calibrate(logits[:500], labels[:500]), io.BytesIO(), U[:1000]
    axes = {"logits": {0: "rows"}, "u": {0: "rows"}}
    served = Served(predictor, ["u"]).eval()
    torch.onnx.export(served, (logits[:4], u[:4]), file, dynamo=False, input_names=list(axes), dynamic_axes=axes)
    session, feed = onnxruntime.InferenceSession(file.getvalue()), {"logits": logits.numpy(), "u": u.numpy()}
    sets = session.run(None, {entry.name: feed[entry.name] for entry in session.get_inputs()})[0]
    assert (sets != predictor(logits, u).numpy()).sum() <= 1


@pytest.mark.parametrize(
    "parts",
    [
        lambda bands: (tacp.PAS(COUNTS), None, tacp.PartitionWise(bands)),
        lambda bands: (tacp.PAS(COUNTS), tacp.TACP(COUNTS, lam=0.5, k_r=1), tacp.PartitionWise(bands)),
        lambda bands: (tacp.APS(), tacp.SoftTACP(COUNTS, lam=0.5, k_r=1), tacp.TailAware(COUNTS)),
    ],
)
def test_built_on_meta_and_then_loaded(parts):
    bands = tacp.frequency_bands(COUNTS)
    predictor = calibrated(ConformalPredictor(*parts(bands)))
    with torch.device("meta"):
        twin = ConformalPredictor(*parts(bands))
    twin.to_empty(device="cpu").load_state_dict(predictor.state_dict())
    assert torch.equal(twin(LOGITS, U), predictor(LOGITS, U))
    assert torch.equal(calibrated(twin)(LOGITS, U), predictor(LOGITS, U))


@pytest.mark.parametrize("eta", [0.6, np.float32(0.6), torch.tensor(0.6)], ids=repr)
@pytest.mark.parametrize("score", [tacp.LAC, tacp.APS])
def test_a_float32_eta_on_the_edge_of_the_head(score, eta):
    counts = torch.tensor([60.0, 30, 10])
    labels = torch.multinomial(counts, 4000, replacement=True)
    logits, split = torch.randn(4000, 3) + torch.eye(3)[labels] + counts.log(), torch.arange(4000) < 2000
    predictor = ConformalPredictor(score(), None, tacp.TailAware(counts, eta=eta, k_r=1))
    sets = assert_serves_what_trials_report(predictor, logits, labels, split, torch.rand(4000))
    for side in (predictor.head[labels] & split, ~predictor.head[labels] & split):
        assert coverage(sets[side], labels[side]) >= 0.9


def test_a_penalty_and_a_quantile_with_different_heads():
    penalty = tacp.TACP(COUNTS, eta=0.7, lam=0.5, k_r=1)
    assert_serves_what_trials_report(ConformalPredictor(tacp.APS(), penalty, tacp.TailAware(COUNTS, bands=6)))


@pytest.mark.parametrize("quantile", [tacp.TailAware(COUNTS), tacp.PartitionWise(tacp.head_classes(COUNTS))], ids=type)
def test_the_predictors_head_is_the_one_that_is_promised(quantile):
    predictor = ConformalPredictor(tacp.LAC(), tacp.TACP(COUNTS, eta=0.9, lam=0.01, k_r=3), quantile)
    assert torch.equal(predictor.head, tacp.head_classes(COUNTS))
    result = tacp.run_trials(predictor, LOGITS, LABELS, tacp.random_splits(len(LABELS)))
    assert min(result.cov_head.mean(), result.cov_tail.mean()) > 0.895


def test_saturated_probabilities_do_not_share_one_list_of_draws():
    """Five neighbours vote, and nine rows in ten get all five votes."""
    labels = (torch.rand(5000) < 0.1).long()
    chance = torch.where(torch.rand(5000) < 0.9, labels, 0.3 + 0.4 * labels)
    share = (torch.rand(5000, 5) < chance[:, None]).float().mean(-1)
    probs, found = torch.stack([1 - share, share], -1), []
    for _ in range(150):
        rows, test = torch.randperm(5000).tensor_split([100])
        predictor = ConformalPredictor(tacp.APS(), inputs="probs").calibrate(probs[rows], labels[rows])
        found.append(coverage(predictor(probs[test]), labels[test]))
    assert np.mean(found) == pytest.approx(91 / 101, abs=0.01)  # four standard errors


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("score", [tacp.APS(randomized=False), tacp.LAC(), tacp.Margin()], ids=repr)
def test_tied_rows_stay_covered_under_other_rounding(score, dtype, device):
    """Eight distinct rows, as from a tree. Reversed columns and shifted logits round as another device might."""
    for _ in range(4):
        logits = (4 * torch.randn(8, 300, dtype=dtype)).log_softmax(-1)[torch.randint(8, (600,))]
        labels = torch.multinomial(logits.exp(), 1)[:, 0]
        predictor = ConformalPredictor(score).calibrate(logits.to(device), labels)
        covered = predictor(logits.to(device)).cpu()[range(600), labels]
        in_batches = torch.cat([predictor(rows) for rows in logits.split(50)])
        for sets in (in_batches, predictor(logits.flip(-1)).flip(-1), predictor(logits + 0.37)):
            assert sets[range(600), labels][covered].all()


@pytest.mark.parametrize("score", [tacp.LAC(), tacp.PAS([6, 5, 4, 3, 2, 1])], ids=type)
@pytest.mark.parametrize("rounded", [lambda p: p.round(decimals=2), lambda p: p.bfloat16().float()])
def test_an_export_reads_rounded_probabilities_as_they_are(score, rounded):
    logits, labels, _ = gaussian(6, 1, 2.5, rows=2000)
    probs = rounded(torch.eye(6)[torch.multinomial(logits.softmax(-1), 6, replacement=True)].mean(1))
    predictor = ConformalPredictor(score, inputs="probs").calibrate(probs, labels)
    assert torch.equal(exported(predictor, probs), predictor(probs))


@pytest.mark.parametrize(("score", "inputs"), [(tacp.LAC(), "logits"), (tacp.APS(randomized=False), "probs")])
def test_an_export_keeps_a_cutoff_below_the_range_of_float32(score, inputs):
    logits, labels = 25 * torch.randn(400, 300, dtype=torch.float64), torch.randint(300, (400,))
    values = logits.softmax(-1) if inputs == "probs" else logits
    predictor = ConformalPredictor(score, inputs=inputs).calibrate(values, labels)
    assert torch.equal(exported(predictor, values), predictor(values))


@pytest.mark.parametrize("when", ["before building", "after building"])
def test_a_head_assigned_before_calibration_is_applied_and_saved(when, tmp_path):
    def method(eta=0.5):
        return ConformalPredictor(tacp.APS(), tacp.TACP(COUNTS, eta=eta, lam=0.5, k_r=1))

    predictor, head = method(), tacp.head_classes(COUNTS, eta=0.2)
    predictor.penalty.head = head
    if when == "before building":
        predictor = ConformalPredictor(tacp.APS(), predictor.penalty)
    expected = calibrated(method(eta=0.2))(LOGITS, U)
    assert torch.equal(assert_serves_what_trials_report(predictor), expected)
    predictor.save(tmp_path / "predictor.tacp")
    for twin in (tacp.load(tmp_path / "predictor.tacp"), pickle.loads(pickle.dumps(predictor))):
        assert torch.equal(twin.head, head)
        assert torch.equal(twin(LOGITS, U), expected)


def test_a_head_assigned_after_calibration_is_refused():
    predictor = calibrated(ConformalPredictor(tacp.APS(), tacp.TACP(COUNTS, lam=0.5, k_r=1)))
    before = predictor(LOGITS, U)
    with pytest.raises((AttributeError, RuntimeError, ValueError), match="head"):
        predictor.penalty.head = tacp.head_classes(COUNTS, eta=0.2)
    assert torch.equal(predictor.head, tacp.head_classes(COUNTS))
    assert torch.equal(predictor(LOGITS, U), before)


@contextmanager
def interrupted(other_work):
    """Do `other_work` at each call and return in the package, which is where another thread could take its turn."""

    def hook(frame, event, argument):
        if frame.f_globals.get("__name__", "").startswith("tacp_torch") and event in ("call", "return"):
            other_work()

    sys.setprofile(hook)
    try:
        yield
    finally:
        sys.setprofile(None)


def test_a_prediction_during_calibration_gives_the_old_sets_or_the_new():
    predictor, logits, labels = ConformalPredictor(tacp.LAC(temperature=[0.25, 4])), LOGITS[:200], LABELS[:200]
    new, old = (predictor.calibrate(factor * logits, labels)(logits) for factor in (8, 1 / 8))
    assert not torch.equal(old, new)
    seen = []
    with interrupted(lambda: seen.append(predictor(logits))):
        predictor.calibrate(8 * logits, labels)
    assert {(torch.equal(sets, old), torch.equal(sets, new)) for sets in seen} == {(True, False), (False, True)}


def test_calibrations_during_a_prediction_leave_it_the_sets_of_one_of_them():
    predictor, logits, labels = ConformalPredictor(tacp.LAC(temperature=[0.25, 4])), LOGITS[:200], LABELS[:200]
    right = [predictor.calibrate(factor * logits, labels)(logits) for factor in (8, 1 / 8)]
    for _ in range(4):
        with interrupted(lambda: predictor.calibrate((8 if torch.rand(()) < 0.5 else 1 / 8) * logits, labels)):
            sets = predictor(logits)
        assert any(torch.equal(sets, expected) for expected in right)


@pytest.mark.parametrize("classes", [256, 257])
def test_unchecked_nan_probabilities_count_the_same_in_trials(classes):
    logits, labels, _ = gaussian(classes, 1, 2.0, rows=1000)
    probs, predictor = logits.softmax(-1), ConformalPredictor(tacp.APS(), inputs="probs", validate_args=False)
    probs[::20, 0] = math.nan
    assert assert_serves_what_trials_report(predictor, probs, labels, torch.arange(1000) < 500, U[:1000])[::20].all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weighted_p_values_that_equal_alpha_are_not_above_it(dtype):
    logits, labels, ones = torch.randn(1000, 10, dtype=dtype), torch.randint(10, (1000,)), torch.ones(1000)
    for rows in range(9, 200, 10):
        predictor = ConformalPredictor(tacp.LAC()).calibrate(logits[:rows], labels[:rows], weights=ones[:rows])
        assert torch.equal(predictor.p_values(logits, weights=ones) > 0.1, predictor(logits, weights=ones))


@pytest.mark.parametrize("way", ["calibrate", "Calibrator", "run_trials"])
def test_an_error_counts_ignored_rows_too(way):
    logits, labels, predictor = LOGITS[:100].clone(), LABELS[:100].clone(), ConformalPredictor(tacp.LAC())
    logits[50, 3], labels[:30] = math.nan, -100
    calls = {
        "calibrate": lambda: predictor.calibrate(logits, labels, ignore_index=-100),
        "Calibrator": lambda: tacp.Calibrator(predictor, ignore_index=-100).update(logits, labels),
        "run_trials": lambda: tacp.run_trials(predictor, logits, labels, tacp.random_splits(100), ignore_index=-100),
    }
    with pytest.raises(ValueError, match=r"[Rr]ow 50\b"):
        calls[way]()


def test_trials_take_the_predictors_seed_unless_they_are_given_one():
    def sizes(own_seed, **given):
        predictor = ConformalPredictor(tacp.APS(temperature=[1, 2]), seed=own_seed)
        return tacp.run_trials(predictor, LOGITS, LABELS, SPLIT[None], **given).by_size

    assert torch.equal(sizes(7), sizes(0, seed=7))
    assert torch.equal(sizes(7, seed=0), sizes(0))
    assert not torch.equal(sizes(7), sizes(0))


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_warning_from_forward_points_at_the_caller(wrapped):
    predictor = calibrated(ConformalPredictor(tacp.LAC()))
    with pytest.warns(tacp.ConformalWarning, match="takes logits") as caught:
        (torch.nn.Sequential(predictor) if wrapped else predictor)(LOGITS[:50].softmax(-1))
    assert [item.filename for item in caught] == [__file__]
