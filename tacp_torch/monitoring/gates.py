"""Testing a gate's promises on new labelled rows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.gate.auto_accept import AutoAccept, bands_of_gate
from tacp_torch.gate.binomial import chance_of_at_most
from tacp_torch.gate.results import share_accepted
from tacp_torch.gate.rows import as_labelled, check_rows
from tacp_torch.monitoring.chance import chance_of_at_least
from tacp_torch.monitoring.gate_report import GateAudit, GateCheck
from tacp_torch.ops.memory import chunks
from tacp_torch.quantiles.order import conformal_index
from tacp_torch.support.inputs import warn_if_served_probs
from tacp_torch.support.named_columns import check_new_columns
from tacp_torch.support.part import replica
from tacp_torch.support.warning import warn

_RISK = 0.015  # of a false alarm: once for `error`, and once for all groups' `lost`
_INSPECTED = 100  # rows, which tell probabilities from logits
_ACCEPTED = "Wrong among accepted"


def audit_gate(
    gate: AutoAccept,
    logits: Any,
    labels: Any,
    ignore_index: int | None,
    unknown_index: int | None,
    unused: dict[str, Any],
) -> GateAudit:
    """`tacp_torch.audit` for a gate. `unused` holds the arguments that only a predictor has a use for."""
    if not gate.is_calibrated:
        raise RuntimeError("The gate is not calibrated. Call `gate.calibrate(logits, labels)`, then audit it.")
    if given := [name for name, value in unused.items() if value is not None]:
        raise TypeError(f"A gate's audit takes no `{given[0]}`. Give the logits and the labels alone.")
    if logits is None or labels is None:
        raise ValueError("A gate's promises are about its errors, so its audit needs both the logits and the labels.")
    unknown_index = gate.unknown_index if unknown_index is None else unknown_index
    data = as_labelled(logits, labels, gate.class_dim, gate.num_classes, ignore_index, unknown_index)
    check_new_columns(gate, gate.notes.headings, logits)
    check_rows(data, gate.inputs == "probs")
    if gate.inputs == "logits":
        warn_if_served_probs(data.values[data.rows[:_INSPECTED]], "the gate")

    served = replica(gate)  # the user's stays on its device
    served.class_dim, served.validate_args = -1, False  # an ignored row may be broken
    accepted = served(data.values)[data.rows].cpu()
    parts = chunks(len(data.values), 8 * data.values.shape[-1], data.values)
    answers = torch.cat([data.values[part].argmax(-1) for part in parts])[data.rows]
    wrong = accepted & (answers != data.labels).cpu()

    checks = [_check_error(gate, int(accepted.sum()), int(wrong.sum())), *_check_lost(gate, data.labels.cpu(), wrong)]
    before, ignored = share_accepted(gate), len(data.values) - len(data.rows)
    report = GateAudit(len(accepted), gate.guarantee, int(accepted.sum()) / len(accepted), before, checks, ignored)
    if not report.tested:
        warn("The audit could test nothing, so its `ok` means nothing.", report.advice, kind="idle-audit")
    return report


def _check_error(gate: AutoAccept, accepted: int, wrong: int) -> GateCheck:
    """If the promise holds, the errors are at worst binomial."""
    if gate.error is None:
        return GateCheck.of(_ACCEPTED, accepted, wrong, None, None)
    rows, low, high = torch.tensor(accepted, device="cpu"), 0, accepted
    while low < high:  # to the most errors that raise no alarm
        middle = (low + high) // 2
        if chance_of_at_most(rows.new_tensor(middle), rows, gate.error) >= 1 - _RISK:
            high = middle
        else:
            low = middle + 1
    return GateCheck.of(_ACCEPTED, accepted, wrong, gate.error, low)


def _check_lost(gate: AutoAccept, labels: Tensor, wrong: Tensor) -> list[GateCheck]:
    """A threshold at or above the k-th of a group's n scores loses at worst a beta-binomial count, (n + 1 − k, k)."""
    if gate.lost is None and gate.groups is None:
        return []
    classes = len(gate.class_rows)
    bands = bands_of_gate(gate, classes)

    def by_band(by_class: Tensor) -> Tensor:
        return by_class.new_zeros(len(bands.names)).index_add_(0, bands.of_class, by_class[:classes])

    calibrated = by_band(gate.class_rows.cpu())
    rows, lost = by_band(labels.bincount(minlength=classes)), by_band(labels[wrong].bincount(minlength=classes))
    checks = []
    for band, name in enumerate(bands.names):
        most = None
        if gate.lost is not None:
            n, k = int(calibrated[band]), int(conformal_index(calibrated[band], gate.lost))
            chances = chance_of_at_least(np.array([int(rows[band])]), np.array([n + 1 - k]), np.array([k]))
            most = int((chances > _RISK / len(bands.names)).sum()) - 1
        checks.append(GateCheck.of(f"Lost in {name}", int(rows[band]), int(lost[band]), gate.lost, most))
    return checks
