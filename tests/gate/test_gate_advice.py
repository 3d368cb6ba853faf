"""What a gate and its audit say of rows that they cannot use as they are."""

import warnings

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
