"""Each method states its promise once, and all who speak of it agree. So too for the class counts."""

import pytest
import torch
from methods import COUNTS, simulate

import tacp_torch as tacp
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.predictor import method_of

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
BANDS = tacp.frequency_bands(COUNTS, 3)


class Cautious(tacp.PartitionWise):
    def compute(self, rows, alpha):
        return super().compute(rows, alpha / 2)


@pytest.mark.parametrize(
    ("quantile", "promised", "to_bands"),
    [
        (tacp.Standard(), {"all rows": 0.8}, "nothing"),
        (tacp.PartitionWise(BANDS), {"each band": 0.8}, "80%"),
        (tacp.PartialPooling(BANDS), {"each band": 0.8}, "80%"),
        (tacp.TailAware(COUNTS), {"each band": 0.8}, "80%"),
        (tacp.CoverageFloor(BANDS, 0.55), {"all rows": 0.8, "each band": 0.55}, "55%"),
        (tacp.Classwise(), {"each class": 0.8}, "80%"),
        (tacp.InterpQ(0.9), {"known classes": 0.6}, "nothing"),
        (tacp.LabelWeighted(), {"mean of classes": 0.8}, "nothing"),
        (tacp.Clustered(), {}, "nothing"),
        (tacp.RC3P(), {}, "nothing"),
        (Cautious(BANDS), {}, "unknown"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_text_the_audit_and_the_bands_give_the_same_coverage(quantile, promised, to_bands):
    logits, labels, _ = simulate(1200)
    predictor = tacp.ConformalPredictor(tacp.PAS(COUNTS), None, quantile, alpha=0.2)
    predictor.calibrate(logits[:600], labels[:600])
    stated = {promise.whose: 1 - promise.alpha for promise in promises_of(method_of(predictor))}
    for whose, coverage in promised.items():
        assert stated[whose] == pytest.approx(coverage)
        assert f"at least {coverage:.0%}" in predictor.guarantee
    tested = {check.promised for check in tacp.audit(predictor, logits[600:], labels[600:]).coverage} - {None}
    assert sorted(tested) == pytest.approx(sorted(set(promised.values())))
    assert to_bands in repr(predictor.band_summary()).splitlines()[-1].split()


def test_the_method_sets_the_terms_of_the_quantiles_promise():
    def terms(weighted=False, **options):
        predictor = tacp.ConformalPredictor(tacp.APS(), tacp.TACP(COUNTS), **options)
        (promise,) = promises_of(method_of(predictor), weighted)
        return promise.standing, promise.premise, promise.confidence

    assert terms() == ("exact", "rows", None)
    assert terms(tuning="reuse") == ("approximate", "rows", None)
    assert terms(confidence=0.95) == ("exact", "rows", 0.95)
    assert terms(weighted=True) == ("exact", "weights", None)


def test_a_scaling_alone_tells_the_class_counts():
    logits, labels, _ = simulate(1200)
    predictor = tacp.ConformalPredictor(tacp.LAC(), scaling=tacp.ClassScaling(COUNTS))
    assert predictor.class_counts == tuple(COUNTS)
    assert torch.equal(predictor.calibrate(logits, labels).band_summary().band_of_class, tacp.frequency_bands(COUNTS))


@pytest.mark.parametrize(
    ("kept", "expected"), [(torch.tensor(COUNTS), tuple(COUNTS)), (list(COUNTS), tuple(COUNTS)), ("counts.csv", None)]
)
def test_a_users_part_may_keep_the_counts_in_any_form(kept, expected):
    class Own(tacp.Score):
        def compute(self, rows):
            return -rows.probs

    score = Own()
    score.class_counts = kept
    assert tacp.ConformalPredictor(score).calibrate(*simulate(100)[:2]).class_counts == expected
