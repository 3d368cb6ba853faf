"""Logs that hold only each row's top entries."""

import math

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.monitoring.columns import Given
from tacp_torch.monitoring.observing import observe_logits

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

DATA = example_outputs()
ORDER = torch.randperm(len(DATA.labels), generator=torch.Generator().manual_seed(0))
OLD, OLD_LABELS = DATA.logits[ORDER[600:]].float(), DATA.labels[ORDER[600:]]
NEW, LABELS = DATA.logits[ORDER[:600]].float(), DATA.labels[ORDER[:600]]
ON_LOGITS = tacp.for_long_tail(DATA.class_counts).calibrate(OLD, OLD_LABELS)
ON_PROBS = tacp.for_long_tail(DATA.class_counts, inputs="probs").calibrate(OLD.softmax(1), OLD_LABELS)


def cut(values, k, fill=-math.inf):
    top = values.topk(k)
    return torch.zeros_like(values).add(fill).scatter(1, top.indices, top.values)


def spread_evenly(probs, k):
    return cut(probs, k, (1 - cut(probs, k, 0).sum(1, keepdim=True)) / (100 - k))


FORMS = {
    "-inf": (ON_LOGITS, lambda z, k: cut(z, k)),
    "-1e4": (ON_LOGITS, lambda z, k: cut(z, k, -1e4)),
    "-30": (ON_LOGITS, lambda z, k: cut(z, k, -30)),
    "finfo": (ON_LOGITS, lambda z, k: cut(z.half(), k, torch.finfo(torch.half).min)),
    "zero": (ON_LOGITS, lambda z, k: cut(z.log_softmax(1), k, 0)),
    "nan": (ON_LOGITS, lambda z, k: cut(z, k, math.nan)),
    "renormalised logits": (ON_LOGITS, lambda z, k: cut(z, k, -1e4).log_softmax(1)),
    "probabilities": (ON_PROBS, lambda z, k: cut(z.softmax(1), k, 0)),
    "renormalised": (ON_PROBS, lambda z, k: cut(z, k).softmax(1)),
    "rest spread evenly": (ON_PROBS, lambda z, k: spread_evenly(z.double().softmax(1), k)),
}


CUTS = [(form, k) for form in FORMS for k in (1, 5, 20, 90) if (form, k) != ("renormalised", 1)]  # that one is one-hot


@pytest.mark.parametrize(("form", "k"), CUTS)
def test_a_cut_is_named_and_raises_no_alarm(form, k):
    predictor, logged = FORMS[form]
    report = tacp.audit(predictor, logged(NEW, k), LABELS)
    assert report.ok
    assert f"cut to their top {k} " in report.notes[0]
    assert "PASSED IN PART" in str(report)
    if k <= 5:
        assert report.coverage[0].verdict == "not tested"
    if k == 90:
        assert report.coverage[0].verdict == "ok"


def test_a_cut_by_probability_or_of_some_rows_is_named_too():
    by_mass = NEW.masked_fill(NEW.softmax(1) < 0.005, -math.inf)
    for logged in (by_mass, torch.cat([NEW[:300], cut(NEW[300:], 10)])):
        report = tacp.audit(ON_LOGITS, logged, LABELS)
        assert report.ok
        assert "cut to their top logits" in report.notes[0]


@pytest.mark.parametrize("score", [tacp.LAC(), tacp.APS(), tacp.SAPS(lam=0.1), tacp.PAS(DATA.class_counts)], ids=str)
def test_the_bounds_hold_each_rows_true_coverage(score):
    predictor, u = tacp.ConformalPredictor(score).calibrate(OLD, OLD_LABELS), torch.linspace(0, 1, 600)
    covered = predictor(NEW, u)[range(600), LABELS]
    rows = observe_logits(predictor, cut(NEW, 15), Given(LABELS, u), 0)
    assert (rows.surely_covered <= covered).all()
    assert (covered <= rows.possibly_covered).all()
    assert rows.surely_covered.float().mean() > 0.75


@pytest.mark.parametrize(("factor", "meaning"), [(0.5, "less confident"), (2, "more confident")])
def test_a_change_of_scale_shows_through_a_cut(factor, meaning):
    assert meaning in tacp.audit(ON_LOGITS, cut(factor * NEW, 20)).drift[0].meaning


def test_a_broken_promise_shows_through_a_cut():
    assert "All rows" in tacp.audit(ON_LOGITS, cut(NEW, 40), LABELS.flip(0)).broken


def test_rows_that_were_cut_for_calibration_too_are_tested_in_full():
    predictor = tacp.ConformalPredictor(tacp.LAC()).calibrate(cut(OLD, 30), OLD_LABELS)
    assert tacp.audit(predictor, cut(NEW, 30), LABELS).untested == []
    assert tacp.audit(predictor, cut(NEW, 30), LABELS.flip(0)).broken


def test_classes_that_are_newly_masked_in_every_row_are_drift():
    report = tacp.audit(ON_LOGITS, NEW.masked_fill(torch.arange(100) >= 30, -math.inf), LABELS)
    assert (report.drifted, report.notes) == (True, [])


def test_a_forests_zeros_are_no_cut():
    def votes(logits):
        drawn = torch.multinomial(logits.softmax(1), 10, True, generator=torch.Generator().manual_seed(0))
        return torch.zeros_like(logits).scatter_add(1, drawn, torch.full(drawn.shape, 0.1))

    predictor = tacp.ConformalPredictor(tacp.LAC(), alpha=0.3, inputs="probs").calibrate(votes(OLD), OLD_LABELS)
    assert tacp.audit(predictor, votes(NEW), LABELS).untested == []


@pytest.mark.parametrize("logged", [lambda probs: probs.round(decimals=4), torch.Tensor.half], ids=["4 digits", "half"])
def test_rounded_probabilities_hide_no_broken_promise(logged):
    predictor, u = tacp.ConformalPredictor(tacp.APS(), inputs="probs"), torch.linspace(0, 1, 600)
    predictor.calibrate(OLD.softmax(1), OLD_LABELS)
    assert tacp.audit(predictor, logged(NEW.softmax(1)), LABELS).ok

    sharper = logged((3 * NEW).softmax(1))
    report, served = tacp.audit(predictor, sharper, LABELS, u=u), predictor(sharper, u)[range(600), LABELS]
    assert "All rows" in report.broken
    assert report.coverage[0].coverage == pytest.approx(served.float().mean().item(), abs=0.01)
    assert "rounded" in report.notes[0]
