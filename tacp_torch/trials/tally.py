"""Counting what each trial's sets do on its test rows."""

from collections.abc import Iterable

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.counting import set_sizes
from tacp_torch.ops.counting import is_covered
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.rows import broken
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored


def tally(
    method: Method,
    calibration: Calibration,
    data: CalibrationScores,
    pool: Iterable[tuple[slice, Rows, Scored | None]],
    tests: Tensor,
    groups: Tensor | None,
    num_groups: int,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The missed and covered `tests` by class `[T, K, 2]`, by set size `[T, K + 1, 2]` and by group `[T, R, 2]`.

    A row of an unknown class is in no class.
    """
    trials, classes = len(tests), data.num_classes
    counts = [tests.new_zeros(trials, 2 * bins, dtype=torch.int32) for bins in (classes + 1, classes + 1, num_groups)]
    by_row = data.groups is not None or data.weights is not None
    row_bytes = 64 + (48 * calibration.thresholds.values.shape[-1] if by_row else 0)
    for part, rows, scored in pool:
        true = data.select(part)
        labels = true.labels_with_unknown()
        if scored is None and len(method.grid.score_settings) == 1:
            scored = method.scored(rows, calibration.settings[:1, :1])
        for some in chunks(trials, row_bytes * len(labels), tests, cached=False):
            own = calibration.select(some).for_rows(method.alpha, true.weights, true.groups)
            covered, sizes = _measure(method, own, true, rows, scored)
            covered, test = covered.long(), tests[some, part].int()
            for total, bins in zip(counts, (labels, sizes, None if groups is None else groups[part]), strict=True):
                if bins is not None:
                    total[some].scatter_add_(-1, covered.add(bins, alpha=2), test)
    by_class, by_size, by_group = (total.unflatten(-1, (total.shape[-1] // 2, 2)) for total in counts)
    return by_class[:, :-1], by_size, None if groups is None else by_group


def _measure(
    method: Method, calibration: Calibration, true: CalibrationScores, rows: Rows, scored: Scored | None
) -> tuple[Tensor, Tensor]:
    """`[T, n]` each: whether the sets of `rows` hold the `true` labels, and their sizes."""
    covered, (sizes, were_empty) = ~true.missed(method, calibration), set_sizes(method, calibration, rows, scored)
    if not method.allow_empty:
        covered |= were_empty & is_covered(rows.likeliest(), true.labels)
    if not method.validate_args:
        covered |= broken(rows.values)[:, 0]
    return covered if true.unknown is None else covered & ~true.unknown, sizes
