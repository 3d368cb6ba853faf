"""What a gate and its audit say of rows that they cannot use as they are."""

import pytest
from methods import gaussian

import tacp_torch as tacp
from tacp_torch import AutoAccept, ConformalWarning

pytestmark = pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
LOGITS, LABELS, _ = gaussian(4, 10, 1.8, rows=1200)


def test_an_audit_names_probabilities_that_are_taken_for_logits():
    gate = AutoAccept(lost=0.2).calibrate(LOGITS, LABELS)
    assert tacp.audit(gate, LOGITS, LABELS).tested
    with pytest.warns(ConformalWarning, match="but the gate takes logits"):
        tacp.audit(gate, LOGITS.softmax(-1), LABELS)


def test_the_audit_of_a_gate_that_accepts_nothing_does_not_blame_the_sample():
    with pytest.warns(ConformalWarning, match="accepts nothing"):
        gate = AutoAccept(error=0.001).calibrate(LOGITS, LABELS)
    with pytest.warns(ConformalWarning, match="accepted nothing in calibration either"):
        tacp.audit(gate, LOGITS, LABELS)


@pytest.mark.parametrize("promise", [{"error": 0.05}, {"lost": 0.02}])
def test_rows_that_tie_as_certain_are_named_with_a_remedy_that_works(promise):
    sure = LOGITS.double() * 500
    with pytest.warns(ConformalWarning, match="tie as certain.*log-probabilities"):
        AutoAccept(**promise, inputs="probs").calibrate(sure.softmax(-1), LABELS)
    with pytest.warns(ConformalWarning, match="tie as certain.*divide all logits"):
        AutoAccept(**promise).calibrate(sure * 1000, LABELS)
    assert AutoAccept(**promise).calibrate(sure.log_softmax(-1), LABELS)(sure).float().mean() > 0.3


def test_no_ties_are_blamed_where_there_are_none():
    with pytest.warns(ConformalWarning) as caught:
        AutoAccept(error=0.001).calibrate(LOGITS, LABELS)
    assert ["certain" in str(each.message) for each in caught] == [False]


def test_messages_speak_of_the_gate_and_not_of_a_predictors_sets():
    with pytest.raises(ValueError, match="give the gate `unknown_index=-1`"):
        AutoAccept(error=0.1).calibrate(LOGITS, LABELS.where(LABELS != 2, -1))
    with pytest.warns(ConformalWarning, match="keeps the promises"):
        AutoAccept(error=0.1).calibrate(LOGITS.softmax(-1), LABELS)
