"""A calibrated predictor's guarantee as numbers: the coverage, for which classes, and the rows that it rests on."""

from typing import Literal, NamedTuple

import numpy as np

from tacp_torch.predictor import ConformalPredictor
from tacp_torch.quantiles import Classwise, CoverageFloor, InterpQ, LabelWeighted, Standard


class Promise(NamedTuple):
    """Coverage of at least 1 − `alpha`, within each of R groups of rows. Without groups, R = 1."""

    alpha: float
    scope: Literal["all rows", "known classes", "each band", "each class", "mean of classes"]
    rows: np.ndarray  # [R, K + 1]: the calibration rows that set the thresholds, by class, and unknown classes last


def promises_of(predictor: ConformalPredictor) -> list[Promise]:
    """Empty for a quantile that promises nothing, or whose clusters or formula cannot be told from its thresholds."""
    quantile, alpha, rows = predictor.quantile, predictor.alpha, calibration_rows(predictor)
    if quantile.is_users_own:
        return []
    if isinstance(quantile, Standard):
        return [Promise(alpha, "all rows", rows)]
    if isinstance(quantile, CoverageFloor):
        return [Promise(alpha, "all rows", rows), Promise(1 - quantile.coverage, "each band", rows)]
    if quantile.covers_each_band:
        return [Promise(alpha, "each band", rows)]
    if isinstance(quantile, Classwise):
        return [Promise(alpha, "each class", rows)]
    if isinstance(quantile, LabelWeighted):
        return [Promise(alpha, "mean of classes", rows)]
    if isinstance(quantile, InterpQ) and alpha < 0.5:
        return [Promise(2 * alpha, "known classes", rows)]
    return []


def calibration_rows(predictor: ConformalPredictor, weight_power: int = 0) -> np.ndarray:
    """`Promise.rows` of one trial. If rows have weights, each counts as its relative weight to this power."""
    calibration = predictor.calibration.current().calibration
    kept, num_groups = calibration.kept, calibration.settings.shape[1]
    assert kept is not None
    width = kept.num_classes + 1
    cells = kept.labels if kept.unknown is None else kept.labels.masked_fill(kept.unknown, kept.num_classes)
    if kept.groups is not None:
        cells = cells + kept.groups * width
    weights = np.ones(1) if kept.weights is None else kept.weights.cpu().numpy()
    counted = kept.counted(predictor.quantile)[0].cpu().numpy() * (weights / (weights.max() or 1)) ** weight_power
    return np.bincount(cells.cpu().numpy(), counted, num_groups * width).reshape(num_groups, width)
