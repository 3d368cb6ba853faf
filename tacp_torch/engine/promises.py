"""A calibrated predictor's guarantee as numbers: the coverage, for which classes, and the rows that it rests on."""

from typing import Any, Literal, NamedTuple

import numpy as np

from tacp_torch.longtail import band_numbers
from tacp_torch.quantiles import Classwise, InterpQ, LabelWeighted, PartitionWise, Standard, TailAware


class NamedBands(NamedTuple):
    """B bands of classes."""

    of_class: np.ndarray  # [K], from 0 to B − 1
    names: list[str]


class Promise(NamedTuple):
    """Coverage of at least 1 − `alpha`, within each of R groups of rows. Without groups, R = 1."""

    alpha: float
    scope: Literal["all rows", "known classes", "each band", "each class", "mean of classes"]
    rows: np.ndarray  # [R, K + 1]: the calibration rows that set the thresholds, by class, and unknown classes last


def promises_of(predictor: Any) -> list[Promise]:
    """Empty for a quantile that promises nothing, or whose clusters or formula cannot be told from its thresholds."""
    quantile, alpha, rows = predictor.quantile, predictor.alpha, calibration_rows(predictor)
    if quantile.is_users_own:
        return []
    if isinstance(quantile, Standard):
        return [Promise(alpha, "all rows", rows)]
    if isinstance(quantile, PartitionWise | TailAware):
        return [Promise(alpha, "each band", rows)]
    if isinstance(quantile, Classwise):
        return [Promise(alpha, "each class", rows)]
    if isinstance(quantile, LabelWeighted):
        return [Promise(alpha, "mean of classes", rows)]
    if isinstance(quantile, InterpQ) and alpha < 0.5:
        return [Promise(2 * alpha, "known classes", rows)]
    return []


def calibration_rows(predictor: Any, weight_power: int = 0) -> np.ndarray:
    """`Promise.rows` of one trial. If rows have weights, each counts as its relative weight to this power."""
    state = {name: tensor.cpu().numpy() for name, tensor in predictor.calibration.state_dict().items()}
    classes, groups = predictor.num_classes, len(state.get("group_ids", [0]))
    labels = np.where((state["labels"] >= 0) & (state["labels"] < classes), state["labels"], classes)
    weights = state.get("weights", np.ones(1))
    counted = state["used"][0] * (weights / (weights.max() or 1)) ** weight_power
    cells = state.get("groups", 0) * (classes + 1) + labels
    return np.bincount(cells, counted, groups * (classes + 1)).reshape(groups, -1)


def bands_of(predictor: Any) -> NamedBands | None:
    """The bands to report on: the quantile's, or else a penalty's head and tail, or else those of the class counts."""
    own = getattr(predictor.quantile, "group_index", None)
    head = None if predictor.head is None else predictor.head.cpu().numpy()
    if own is not None:
        given = predictor.quantile.arguments().get("groups", own.tolist())  # so that bands keep the user's numbers
    elif head is not None:
        given = head
    elif predictor.class_counts is not None:
        given = band_numbers(predictor.class_counts, 6, 0.5)
    else:
        return None
    numbers, of_class = np.unique(given, return_inverse=True)
    if len(numbers) == 2 and head is not None and (head == (of_class == of_class[head.argmax()])).all():
        return NamedBands((~head).astype(np.int64), ["Head", "Tail"])
    return NamedBands(of_class, [f"Band {int(number)}" for number in numbers])
