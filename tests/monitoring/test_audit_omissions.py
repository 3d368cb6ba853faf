"""An audit says what it left out, beside its verdict."""

import math

import pytest
import torch
from methods import COUNTS, HEAD, build, simulate

import tacp_torch as tacp
from tacp_torch.monitoring.auditing import audit_rows
from tacp_torch.monitoring.columns import Given

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")

CAL, (LOGITS, LABELS, _) = simulate(2000)[:2], simulate(2000, seed=1)
LAC = build("LAC").calibrate(*CAL)


def text_of(report):
    return " ".join(str(report).split())


def first_labels(count, labels=LABELS):
    return labels.where(torch.arange(len(labels)) < count, -100)


def test_only_an_audit_of_everything_passes_without_a_remark():
    report = tacp.audit(LAC, LOGITS, LABELS)
    assert (report.untested, report.ignored_rows) == ([], 0)
    assert "PASSED: Nothing differs" in text_of(report)
    assert "PASSED IN PART: Nothing differs by more than chance explains. Not tested: the promises." in text_of(
        tacp.audit(LAC, LOGITS)
    )


@pytest.mark.parametrize(("labels", "verdict"), [(LABELS, "PASSED IN PART"), (LABELS.flip(0), "FAILED")])
def test_labelled_rows_are_tested_and_the_others_counted(labels, verdict):
    report = tacp.audit(LAC, LOGITS, first_labels(1999, labels), ignore_index=-100)
    assert report.coverage == tacp.audit(LAC, LOGITS[:1999], labels[:1999]).coverage
    assert verdict in text_of(report)
    assert "Not tested: the coverage of 1 row without a label, out of 2,000." in text_of(report)
    assert (report.to_dict()["rows"], report.to_dict()["ignored_rows"]) == (1999, 1)


def test_unlabelled_rows_show_drift_that_the_few_labelled_ones_cannot():
    assert not tacp.audit(LAC, 0.85 * LOGITS[:20], LABELS[:20]).drifted
    report = tacp.audit(LAC, 0.85 * LOGITS, first_labels(20), ignore_index=-100)
    assert report.drifted
    assert [check.now for check in report.drift[:3]] == [check.now for check in tacp.audit(LAC, 0.85 * LOGITS).drift]
    assert report.drift[3].now == pytest.approx(float((LOGITS.argmax(1) == LABELS)[:20].float().mean()))


PADDING = {
    "zeros": torch.zeros(1000, 8),
    "broken": torch.full((1000, 8), math.nan),
    "one row": LOGITS[:1].expand(1000, 8),
    "noise": torch.randn(1000, 8, generator=torch.Generator().manual_seed(0)),
}


@pytest.mark.parametrize("padding", PADDING.values(), ids=PADDING)
@pytest.mark.parametrize("shape", [(2000,), (20, 100)])
def test_padding_is_no_drift(padding, shape):
    logits = torch.cat([LOGITS[:1000], padding]).view(*shape, 8)
    report = tacp.audit(LAC, logits, first_labels(1000).view(shape), ignore_index=-100)
    assert report.ok
    assert report.drift == tacp.audit(LAC, LOGITS[:1000], LABELS[:1000]).drift
    assert "drift in 1,000 rows without a label, taken for padding" in report.untested


def test_rows_that_are_known_to_be_requests_count_although_they_differ():
    logits = torch.cat([LOGITS[:1000], LOGITS[1000:] / 2])
    report = audit_rows(LAC, logits, None, Given(first_labels(1000), ignore_index=-100, may_be_padding=False), {}, 0)
    assert report.drifted
    assert "may be no random sample" in text_of(report)


def test_a_band_with_too_few_rows_is_named():
    predictor = tacp.for_long_tail(COUNTS, bands=3).calibrate(*CAL)
    common = tacp.frequency_bands(COUNTS, 3)[LABELS] < 2
    assert tacp.audit(predictor, LOGITS[common], LABELS[common]).untested == ["Band 2, for lack of rows"]


def test_rows_to_which_nothing_is_promised_are_counted():
    predictor = tacp.ConformalPredictor(tacp.LAC(), None, tacp.PartitionWise(HEAD), unknown_index=-1).calibrate(*CAL)
    (remark,) = tacp.audit(predictor, LOGITS, LABELS.where(torch.arange(2000) >= 3, -1)).untested
    assert "3 rows of unknown classes" in remark


def test_a_label_cannot_be_both_ignored_and_unknown():
    own = build("LAC", unknown_index=-100).calibrate(*CAL)
    for predictor, options in ((own, {}), (LAC, {"unknown_index": -100})):
        with pytest.raises(ValueError, match="`ignore_index` and `unknown_index` are both -100"):
            tacp.audit(predictor, LOGITS, first_labels(1900), ignore_index=-100, **options)


def test_without_any_label_the_error_says_how_to_test_drift():
    with pytest.raises(ValueError, match="leave the labels out to test drift"):
        tacp.audit(LAC, LOGITS, first_labels(0), ignore_index=-100)
