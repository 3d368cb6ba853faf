"""A gate in the graph of the sets: whether the two belong together, and whether the graph decides as the gate does."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from tacp_torch.gate.auto_accept import AutoAccept
from tacp_torch.gate.odds import odds_of, worst_case
from tacp_torch.gate.pairing import check_pair
from tacp_torch.gate.results import for_float16
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.inputs import as_rows
from tacp_torch.support.messages import Argument, ConformalError, Message


def gate_for_export(gate: Any, predictor: ConformalPredictor, in_float16: bool) -> AutoAccept:
    """A copy of `gate` that reads the same logits as `predictor`."""
    if not isinstance(gate, AutoAccept):
        raise TypeError(
            f"`gate` must be an AutoAccept, but is a {type(gate).__name__}. Open a file with `tacp_torch.load`."
        )
    accepts_some = gate.threshold < math.inf
    check_pair(gate, predictor)
    gate = copy.deepcopy(gate)
    gate.class_dim, gate.validate_args = predictor.class_dim, True
    if not in_float16:
        return gate
    gate = for_float16(gate)
    if accepts_some and gate.threshold == math.inf:
        cause = Message(
            "With the rounding of ",
            Argument("precision", "float16"),
            ", the gate's calibration rows cannot support its promise, so the graph would accept nothing.",
        )
        raise ConformalError(cause, "Keep the graph in float32, or calibrate on more rows.", kind="unsafe-precision")
    return gate


def check_accepted(found: Tensor, gate: AutoAccept, logits: Tensor, in_float16: bool) -> None:
    """Raise unless the graph, which has `found` these rows accepted, differs from `gate` only within its margins."""
    expected = gate(logits).cpu()
    if found.shape == expected.shape:
        values, _ = as_rows(logits.cpu(), gate.class_dim, None)
        differing = (found != expected).flatten().nonzero()[:, 0]
        if not len(differing):
            return
        are_probs, threshold = gate.inputs == "probs", gate.threshold.cpu()
        odds = odds_of(values, torch.zeros_like(differing), differing, are_probs)
        rows = worst_case(odds, are_probs, torch.float16 if in_float16 else torch.float32)
        if ((rows.below <= threshold) & (threshold <= rows.above)).all():
            return
    raise ValueError(
        "In onnxruntime, the gate accepts other rows than in PyTorch, so nothing was written. Serve it in PyTorch, or "
        "upgrade onnxscript and onnxruntime."
    )
