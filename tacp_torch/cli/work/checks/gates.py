"""Checks of `AutoAccept`, whose reference is the log-odds in float64."""

import math
from functools import partial

import numpy as np

import tacp_torch as tacp
from tacp_torch.cli.work.checks.case import Case
from tacp_torch.cli.work.checks.verdicts import as_array, expect, expect_close, for_each

_LOST, _ERROR = 0.1, 0.3
_MARGIN = 1e-3  # the most that a threshold may lie from the row that sets it
_ROUNDING = 1e-5


def gates(case: Case) -> None:
    for_each({inputs: inputs for inputs in ("logits", "probs")}, partial(_check_gates, case))


def _check_gates(case: Case, inputs: str) -> None:
    values = case.data.logits.softmax(-1) if inputs == "probs" else case.data.logits
    logits, labels = as_array(case.host.logits), as_array(case.host.labels)
    ordered = np.sort(logits)
    log_odds = ordered[:, -1] - np.logaddexp.reduce(ordered[:, :-1], axis=-1)
    wrong = logits[np.arange(len(labels)), labels] <= ordered[:, -2]  # a tie for the top counts
    scores = np.sort(np.where(wrong, log_odds, -np.inf))
    quantile = scores[math.ceil((len(scores) + 1) * (1 - _LOST)) - 1]

    for promise in ("lost", "error"):
        options: dict = {promise: _LOST if promise == "lost" else _ERROR, "inputs": inputs, "validate_args": False}
        gate = tacp.AutoAccept(**options).calibrate(values, case.data.labels)
        threshold, accepted = float(gate.threshold), as_array(gate(values))
        clear = np.abs(log_odds - threshold) > _ROUNDING
        expect((accepted == (log_odds > threshold))[clear].all(), f"accepts other rows under `{promise}`")
        expect(not gate(values * math.nan).any(), "accepts a row with a NaN")
        if promise == "lost":
            expect_close("the threshold for `lost`", threshold, quantile, _MARGIN)
            expect(not accepted[log_odds <= quantile + _ROUNDING].any(), "accepts a row that ties with its threshold")
        else:
            expect(accepted.any() and wrong[accepted].mean() <= _ERROR, "accepts no row, or too many that are wrong")
