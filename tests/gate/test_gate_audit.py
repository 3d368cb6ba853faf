"""The audit of a gate: false alarms, power, and its report."""

import json

import pytest
import torch
from gate_reference import binomial_cdf, rows_with
from methods import gaussian

import tacp_torch as tacp

LOGITS, LABELS, COUNTS = gaussian(8, 10, 2.2, rows=20_000)
BANDS = tacp.frequency_bands(COUNTS, 3)


@pytest.fixture(scope="module")
def gate():
    return tacp.AutoAccept(error=0.1, lost=0.05, groups=BANDS).calibrate(LOGITS[:2000], LABELS[:2000])


def test_a_small_calibrations_luck_raises_no_alarm():
    """With 200 rows, many gates truly lose over 10%, and 5,000 new rows show it. That breaks no promise."""
    generator, alarms, over = torch.Generator().manual_seed(0), 0, 0
    for _ in range(80):
        old, new = torch.randint(20_000, (5200,), generator=generator).split([200, 5000])
        gate = tacp.AutoAccept(lost=0.1, groups=BANDS, validate_args=False).calibrate(LOGITS[old], LABELS[old])
        report = tacp.audit(gate, LOGITS[new], LABELS[new])
        alarms += not report.ok
        over += any(check.low > 0.1 for check in report.checks[1:])
    assert alarms <= 4
    assert over >= 12


def test_the_alarm_for_error_is_the_binomials():
    gate = tacp.AutoAccept(error=0.1, validate_args=False).calibrate(*rows_with([3.0] * 500, [True] * 500))
    most = next(wrong for wrong in range(300) if binomial_cdf(wrong, 300, 0.1) >= 0.985)
    for wrong in (most, most + 1):
        report = tacp.audit(gate, *rows_with([3.0] * 300 + [1.0] * 50, torch.arange(350) >= wrong))
        (check,) = report.checks
        assert (check.rows, check.share, check.alarm_above) == (300, wrong / 300, most / 300)
        assert report.ok == (wrong == most)


def test_it_names_the_promise_that_a_shift_breaks(gate):
    logits, labels = LOGITS[2000:6000], LABELS[2000:6000]
    report = tacp.audit(gate, logits, labels)
    assert report.ok
    assert report.accepted == pytest.approx(float(gate(logits).float().mean()))
    assert "PASSED" in str(report)
    fallen = tacp.audit(gate, logits - 2 * (BANDS == 2), labels)
    assert "Lost in Band 2" in fallen.broken
    assert "Lost in Band 0" not in fallen.broken
    assert "FAILED" in str(fallen)
    assert json.loads(json.dumps(fallen.to_dict()))["broken"] == fallen.broken


def test_unknown_rows_count_against_error_alone_and_ignored_ones_not_at_all(gate):
    logits, labels = LOGITS[2000:6000], LABELS[2000:6000].masked_fill(torch.arange(4000) % 4 == 0, -1)
    assert tacp.audit(gate, logits, labels, unknown_index=-1).broken == ["Wrong among accepted"]
    report = tacp.audit(gate, logits.index_fill(0, torch.tensor([0]), torch.nan), labels, ignore_index=-1)
    assert (report.ok, report.rows) == (True, 3000)


def test_what_cannot_be_tested_is_said(gate):
    with pytest.raises(ValueError, match="needs both the logits and the labels"):
        tacp.audit(gate, LOGITS)
    with pytest.raises(TypeError, match="takes no `weights`"):
        tacp.audit(gate, LOGITS, LABELS, weights=torch.ones(20_000))
    with pytest.raises(RuntimeError, match="not calibrated"):
        tacp.audit(tacp.AutoAccept(error=0.1), LOGITS, LABELS)
    with pytest.warns(tacp.ConformalWarning, match="could test nothing"):
        assert not tacp.audit(gate, LOGITS[:1], LABELS[:1]).tested
    reviewed = ~gate(LOGITS)
    with pytest.warns(tacp.ConformalWarning, match="not only those that went to review"):
        assert not tacp.audit(gate, LOGITS[reviewed], LABELS[reviewed]).tested
