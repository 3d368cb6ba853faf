"""Testing each promise of a predictor on labelled rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from tacp_torch.metrics.bands import bands_of
from tacp_torch.monitoring.chance import chance_of_at_least, interval
from tacp_torch.monitoring.promises import calibration_rows
from tacp_torch.monitoring.subsets import Subset, kinds_of_subset
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.quantiles.order import conformal_index
from tacp_torch.quantiles.promise import Promise


class CoverageCheck(NamedTuple):
    """The coverage of some of the rows. A figure that cannot be had is None.

    Attributes:
        low, high: A 95% interval for the coverage.
        alarm_below: The lowest coverage that chance explains, calibration's own luck included.
        verdict: "ok", "broken", "too few rows" (to raise an alarm even if all were missed) or "not tested".
    """

    name: str
    rows: int
    coverage: float | None
    low: float | None
    high: float | None
    promised: float | None
    alarm_below: float | None
    verdict: str


class Tally(NamedTuple):
    """New rows by group of rows and class, `[R, K + 1]`. Unknown classes come last."""

    rows: np.ndarray
    misses: np.ndarray


class _Expected(NamedTuple):
    """A subset's rows, in cells that each have one threshold and a share of misses that is Beta(`misses`, `hits`)."""

    rows: np.ndarray
    misses: np.ndarray
    hits: np.ndarray
    missed_share: float  # as found
    allowed_share: float


def check_coverage(
    predictor: ConformalPredictor, tally: Tally, class_names: Sequence[str], group_names: Sequence[str], risk: float
) -> list[CoverageCheck]:
    """One check for each subset. By chance alone, any of them is "broken" with a probability of at most `risk`.

    The risk is split evenly between the kinds of subset, and then within each. So a thousand classes do not blunt the
    test of all rows.
    """
    bands = bands_of(predictor, torch.from_numpy(tally.rows))
    kinds = list(kinds_of_subset(predictor, bands, class_names, group_names, bool(tally.rows[:, -1].any())))
    tested = [
        sum(subset.promise is not None and bool(subset.of(tally.rows).any()) for subset in kind) for kind in kinds
    ]
    share = risk / max(sum(map(bool, tested)), 1)
    band_of_class = None if bands is None else bands.of_class.numpy()
    calibrated = calibration_rows(predictor)
    sums = [calibration_rows(predictor, power) for power in (1, 2)] if predictor.needs_weights else None

    def check(subset: Subset, risk: float) -> CoverageCheck:
        rows, promise = int(subset.of(tally.rows).sum()), subset.promise
        promised = None if promise is None else 1 - promise.alpha
        if not rows:
            return CoverageCheck(subset.name, 0, None, None, None, promised, None, "too few rows")
        if promise is None:
            coverage = 1 - int(subset.of(tally.misses).sum()) / rows
            return CoverageCheck(subset.name, rows, coverage, *interval(coverage, rows), None, None, "not tested")
        if promise.whose == "mean of classes":
            expected = _expected_of_mean(predictor, subset, promise, tally, calibrated)
        else:
            expected = _expected_of_cells(subset, promise, tally, calibrated, band_of_class, sums)
        return _judged(subset.name, rows, 1 - promise.alpha, expected, risk)

    return [check(subset, share / max(count, 1)) for kind, count in zip(kinds, tested, strict=True) for subset in kind]


def _expected_of_cells(
    subset: Subset,
    promise: Promise,
    tally: Tally,
    calibrated: np.ndarray,
    band_of_class: np.ndarray | None,
    sums: list[np.ndarray] | None,
) -> _Expected:
    """`calibrated` counts the calibration rows. `sums` are of their weights and of the squares, if they have any."""
    cell = np.arange(len(subset.classes)) if promise.whose == "each class" else np.zeros_like(subset.classes)
    if promise.whose == "each band" and band_of_class is not None:
        cell = band_of_class[subset.classes]

    def by_cell(counts: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(cell, own) for own in subset.of(counts)])

    if sums is None:
        n = by_cell(calibrated)
        hits = conformal_index(torch.from_numpy(n), promise.alpha).numpy()
        misses = n + 1 - hits
    else:
        n = _effective_rows(by_cell(sums[0]), by_cell(sums[1]))
        misses, hits = (n + 1) * promise.alpha, (n + 1) * (1 - promise.alpha)
    found = int(subset.of(tally.misses).sum()) / int(subset.of(tally.rows).sum())
    return _Expected(by_cell(tally.rows), misses, hits, found, promise.alpha)


def _expected_of_mean(
    predictor: ConformalPredictor, subset: Subset, promise: Promise, tally: Tally, calibrated: np.ndarray
) -> _Expected:
    """The weighted mean of the classes' coverage is treated as the coverage of fewer rows that weigh the same.

    Classes without new rows may all be covered, which leaves the others more misses.
    """
    n, rows, misses = (subset.of(counts) for counts in (calibrated, *tally))
    target = predictor.quantile.target
    weights = np.ones_like(n) if target is None else np.broadcast_to(np.array(target, dtype=float), n.shape)
    if predictor.quantile.absent == "ignore":
        weights = weights * (n > 0)
    weights = weights / weights.sum(1, keepdims=True).clip(min=1e-300) * rows.sum(1, keepdims=True) / rows.sum()
    seen = weights * (rows > 0)
    if not seen.any():
        return _Expected(np.zeros(1), np.ones(1), np.ones(1), 0.0, 1.0)
    allowed = min(promise.alpha / seen.sum(), 1.0)
    old = _effective_rows(weights.sum(), (weights**2 / n.clip(min=1)).sum())
    new = _effective_rows(seen.sum(), (seen**2 / rows.clip(min=1)).sum())
    found = float((seen * misses / rows.clip(min=1)).sum() / seen.sum())
    return _Expected(np.ceil(new), (old + 1) * allowed, (old + 1) * (1 - allowed), found, allowed)


def _effective_rows(total: np.ndarray, total_of_squares: np.ndarray) -> np.ndarray:
    """Half of Kish's number, since the heavy rows tend to be the hard ones, whose misses vary more."""
    return 0.5 * total**2 / np.maximum(total_of_squares, 1e-300)


def _judged(name: str, rows: int, promised: float, expected: _Expected, risk: float) -> CoverageCheck:
    count, coverage = int(expected.rows.sum()), 1 - expected.missed_share
    if not count:
        return CoverageCheck(name, rows, None, None, None, promised, None, "too few rows")
    chances = chance_of_at_least(expected.rows, expected.misses, expected.hits)
    # Few calibration rows give more coverage than was promised. Falling back to the promise breaks nothing.
    most_misses = max(int((chances > risk).sum()) - 1, math.floor(expected.allowed_share * count + 1e-9))
    verdict = "broken" if expected.missed_share * count > most_misses + 1e-6 else "ok"
    alarm_below = 1 - most_misses / count
    if most_misses >= count:
        verdict = "too few rows"
    return CoverageCheck(name, rows, coverage, *interval(coverage, count), promised, alarm_below or None, verdict)
