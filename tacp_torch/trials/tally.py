"""Counting what each trial's sets do on its test rows."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.counting import set_sizes
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.ops.counting import is_covered
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.rows import broken, likeliest
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored


class Tally(NamedTuple):
    """Each trial's missed and covered test rows. A row of an unknown class is in no class."""

    by_class: Tensor  # [T, K, 2]
    by_size: Tensor  # [T, K + 1, 2]
    by_group: Tensor | None  # [T, R, 2]
    group_ids: Tensor | None  # [R]


def tally(
    calibration: Calibration,
    data: CalibrationScores,
    pool: Iterable[tuple[slice, Rows, Scored | None]],
    tests: Tensor,
    groups: Tensor | None,
) -> Tally:
    """Count the `tests` `[T, N]`. The `groups` `[N]` need not be those that were calibrated."""
    method, trials, classes = calibration.method, len(tests), data.num_classes
    by_class, by_size = (tests.new_zeros(trials, classes + 1, 2, dtype=torch.int32) for _ in range(2))
    by_group, group_ids = None, None
    if groups is not None:
        group_ids, groups = groups.unique(return_inverse=True)
        by_group = tests.new_zeros(trials, len(group_ids), 2, dtype=torch.int32)
    row_bytes = 64
    if data.groups is not None or data.weights is not None:  # each row has thresholds of its own
        row_bytes += 48 * calibration.thresholds.values.shape[-1]

    for part, rows, scored in pool:
        true = data.select(part)
        labels = true.labels_with_unknown()
        if scored is None and len(method.grid.score_settings) == 1:
            scored = method.scored(rows, calibration.settings[:1, :1])
        for some in chunks(trials, row_bytes * len(labels), tests, cached=False):
            kernel = calibration.rule.of_trials(some).kernel_for(true.weights, true.groups)
            covered, sizes = _measure(kernel, true, rows, scored)
            covered, counted = covered.long(), tests[some, part].int()
            _add(by_class[some], labels, covered, counted)
            _add(by_size[some], sizes, covered, counted)
            if groups is not None and by_group is not None:
                _add(by_group[some], groups[part], covered, counted)
    return Tally(by_class[:, :-1], by_size, by_group, group_ids)


def _add(counts: Tensor, bins: Tensor, covered: Tensor, counted: Tensor) -> None:
    """Add the `counted` rows `[T, n]` to `counts` `[T, M, 2]`, by their `bins` and whether they are `covered`."""
    counts.flatten(1).scatter_add_(-1, covered.add(bins, alpha=2), counted)


def _measure(kernel: Kernel, true: CalibrationScores, rows: Rows, scored: Scored | None) -> tuple[Tensor, Tensor]:
    """`[T, n]` each: whether the sets of `rows` hold the `true` labels, and their sizes."""
    method, covered = kernel.definition.method, ~true.missed(kernel.definition)
    sizes, were_empty = set_sizes(kernel, rows, scored)
    if not method.allow_empty:
        covered |= were_empty & is_covered(likeliest(rows.values, method.max_size), true.labels)
    if not method.validate_args:
        covered |= broken(rows.values)[:, 0]
    if true.unknown is not None:
        covered &= ~true.unknown
    return covered, sizes
