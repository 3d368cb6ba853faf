"""Applying a calibration to new logits: check them, work chunk by chunk, and restore their shape."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.definition import all_labels, band_penalty, penalised
from tacp_torch.engine.rules.kept_scores import OrderedScores
from tacp_torch.engine.rules.sets import build_sets
from tacp_torch.ops.draws import fresh_draws
from tacp_torch.ops.memory import check_output, chunks
from tacp_torch.ops.placement import any_true, can_check
from tacp_torch.ops.rows import broken, mean_top
from tacp_torch.scores import Rows
from tacp_torch.support.inputs import (
    as_draws,
    as_rows,
    as_tensor,
    check_draws,
    check_values,
    look_like_probs,
    sums_to_one,
    suspect_rows,
)
from tacp_torch.support.part import moved_to
from tacp_torch.support.rowwise import as_groups, as_weights, bad_weights, check_given, check_row_weights
from tacp_torch.support.warning import warn

Output = Literal["sets", "probabilities", "scores", "p-values", "smoothed p-values"]


def predict(
    predictor: Any,
    output: Output,
    logits: Tensor,
    u: Tensor | None,
    generator: torch.Generator | None,
    weights: Tensor | None,
    groups: Tensor | None,
) -> Tensor:
    stored, logits, class_dim = predictor.calibration.current(), as_tensor("logits", logits), predictor.class_dim
    values, lead = as_rows(logits, class_dim, stored.limits.shape[-1])
    readable, dtype, front = can_check(values), stored.limits.dtype, stored.trial_shape
    if readable and values.device != stored.limits.device:  # a move to `meta` would lose the calibration
        predictor = moved_to(predictor, values.device, in_place=not values.is_meta)
        stored = predictor.calibration.current()
    method, calibration = predictor._method(), stored.calibration
    if values.device != stored.limits.device:
        calibration = calibration.to(values.device)

    by_row = calibration.group_ids is not None or calibration.weighted is not None
    if by_row or weights is not None or groups is not None:
        if output not in ("scores", "probabilities"):
            check_given("weights", weights, calibration.weighted is not None)
        check_given("groups", groups, calibration.group_ids is not None)
        weights, groups = as_weights(weights, lead, values), as_groups(groups, lead, values)
    u = None if u is None else as_draws(u, lead, values, dtype, validate=False)[:, None]
    checked = method.validate_args and readable
    if checked:
        _check(method, calibration, values, u, weights, groups)
    if u is None and method.uses_draws and output != "probabilities":
        u = fresh_draws(values, dtype, generator)
    ties = fresh_draws(values, dtype, generator) if output == "smoothed p-values" else None

    size, out = math.prod(front) * values.shape[-1], values
    parts = chunks(len(values), (24 if output == "sets" and not by_row else 64) * size, values) if readable else []
    if front and len(parts) > 1:
        remedy = "`run_trials` gives the metrics without building sets; or pass fewer rows at a time."
        total = len(values) * size * (1 if output == "sets" else 4)
        check_output(f"A result of shape {[*front, *values.shape]}", total, remedy)
    for part in parts if len(parts) > 1 else [None]:  # a graph takes the rows whole, since their number may vary
        given = values, u, weights, groups, ties
        own, own_u, own_weights, own_groups, own_ties = given if part is None else (_cut(x, part) for x in given)
        assert own is not None
        rows = method.rows(own, own_u, dtype, calibration.scaling)
        here = calibration.for_rows(method.alpha, own_weights, own_groups) if by_row else calibration
        if output == "sets":
            piece = build_sets(method, here, rows, checked)
        elif output in ("scores", "probabilities"):
            piece = _scores(method, here, rows) if output == "scores" else _probabilities(method, here, rows)
            piece = piece.expand(math.prod(front), -1, -1)
        else:
            place, unseen = (None, False) if own_groups is None else calibration.locate(own_groups)
            piece = _p_values(method, here, predictor.calibration.ordered(stored), rows, own_weights, place, own_ties)
            piece = piece.masked_fill_(broken(rows.values) | unseen, 1)
        if part is None:
            out = piece
        else:
            out = piece.new_empty(len(piece), *values.shape) if not part.start else out
            out[:, part] = piece
    out = out[0] if not front and len(lead) == 1 else out.reshape(*front, *lead, values.shape[-1])
    return out if class_dim == -1 else out.movedim(-1, class_dim % logits.ndim + len(front))


def _cut(by_row: Tensor | None, part: slice) -> Tensor | None:
    return None if by_row is None else by_row[part]


def _probabilities(method: Method, calibration: Calibration, rows: Rows) -> Tensor:
    return rows.as_scored(method.grid.for_score(calibration.settings).get("temperature"), False, copy=False).probs


def _scores(method: Method, calibration: Calibration, rows: Rows) -> Tensor:
    scores, ranks, labels, u = all_labels(method, calibration, method.scored(rows, calibration.settings))
    scores = penalised(method, calibration.settings, scores, ranks, labels, u)
    if calibration.thresholds.lam is not None:
        scores = scores + band_penalty(method, calibration.thresholds.lam, ranks)
    return scores + method.score.offset


def _p_values(
    method: Method,
    calibration: Calibration,
    ordered: OrderedScores,
    rows: Rows,
    weights: Tensor | None,
    groups: Tensor | None,
    ties: Tensor | None,
) -> Tensor:
    """Scores get the definition's slack. Given draws `ties` `[n, 1]`, those within it count only by that share."""
    labels = all_labels(method, calibration, method.scored(rows, calibration.settings))
    lowered = penalised(method, calibration.settings, *labels, slack=True).nan_to_num(-math.inf, math.inf, -math.inf)
    at_least = ordered.p_values(lowered, weights, groups, own_share=1)
    if ties is None:
        return at_least
    scores = penalised(method, calibration.settings, *labels)
    raised = (scores + (scores - lowered).nan_to_num(0)).nextafter(scores.new_full((), math.inf))
    return ordered.p_values(raised, weights, groups, own_share=0).lerp(at_least, ties)


def _check(
    method: Method,
    calibration: Calibration,
    values: Tensor,
    u: Tensor | None,
    weights: Tensor | None,
    groups: Tensor | None,
) -> None:
    """Good input costs one wait for the device. Only bad input is looked at again, to say what is wrong."""
    are_probs, top = method.are_probs, mean_top(values)
    unseen = None if groups is None else calibration.locate(groups)[1][:, 0]
    may_be_probs = not (are_probs or top > 1.01 or top < 0) and values.numel() >= 6  # fewer can look so by chance
    suspects = [] if not are_probs and math.isfinite(top) else [suspect_rows(values, are_probs)]
    suspects += [] if u is None else [~((u >= 0) & (u <= 1))[:, 0]]
    suspects += [] if weights is None else [bad_weights(weights)]
    suspects += [] if unseen is None else [unseen]
    suspects += [sums_to_one(values[:1]).expand(len(values))] if may_be_probs else []
    if not suspects or not any_true(suspects):
        return
    if may_be_probs and look_like_probs(values):
        warn(
            "Every row of `logits` is non-negative and sums to 1, but this predictor takes logits.",
            "If it was calibrated on logits, pass logits: a second softmax voids the guarantee.",
            kind="probabilities",
        )
    check_values(values, are_probs)
    check_draws(u)
    check_row_weights(weights)
    if groups is not None and calibration.group_ids is not None and unseen is not None and unseen.any():
        known = calibration.group_ids.tolist()
        remedy = "Calibrate with rows of it, or set `validate_args=False` to give it the full set."
        if max(known) > 2**32:
            remedy = f"If they were text in a file, number yours with `tacp_torch.files.group_number`. {remedy}"
        raise ValueError(
            f"Group {int(groups[unseen][0])} had no calibration rows, so it has no threshold. The groups are "
            f"{str(known[:10])[1:-1]}{', ...' * (len(known) > 10)}. {remedy}"
        )
