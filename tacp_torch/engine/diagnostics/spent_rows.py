"""Rows that were spent on fitting a model's last layer, and the finding that they calibrate too.

This process remembers a few of the new layer's logits for each such row, and looks for them in the sample that a
calibration keeps. So the rows are known in any order and in any batches, and the layer carries nothing of ours.
"""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.sample import Sample
from tacp_torch.ops.twins import Marks, count_twins, spread_of
from tacp_torch.support.warning import ConformalWarning

MARKED_CLASSES = 32
_MOST_ROWS = 2048  # on either side
_TOLERANCES = (2e-5, 1e-3)  # of the logits' spread: the first for few classes, the second for deep networks
_HALF_TOLERANCE = 0.03
_LEAST_TWINS = 6
_BLOCK = 96  # rows that are compared at once


class _Spent(NamedTuple):
    num_classes: int
    classes: Tensor  # [P], whose logits are kept
    logits: Marks
    examples: Tensor  # [N]: a number that the rows of one example share
    tolerances: tuple[float, ...]


_remembered: deque[_Spent] = deque(maxlen=8)


def remember(
    num_classes: int, classes: Tensor, logits: Tensor, labels: Tensor, examples: Tensor, in_half: bool
) -> None:
    """Note the `logits` `[N, P]` that a new layer gives its fitting rows for these `classes` `[P]`."""
    tolerances = (*_TOLERANCES, _HALF_TOLERANCE) if in_half else _TOLERANCES
    marks = _marks(logits[:_MOST_ROWS], labels[:_MOST_ROWS])
    _remembered.append(_Spent(num_classes, classes.cpu(), marks, examples[:_MOST_ROWS].cpu(), tolerances))


def spent_rows_calibrate(data: CalibrationScores, mask: Tensor | None, are_probs: bool) -> ConformalWarning | None:
    """Whether rows that were remembered are among those of `data` in any `mask[t]`, or among all of them."""
    for spent in tuple(_remembered):
        if spent.num_classes != data.num_classes or data.sample is None:
            continue
        columns = data.sample.values.index_select(1, spent.classes.to(data.ids.device))
        values, place = data._replace(sample=Sample(data.sample.ids, columns)).sampled(_MOST_ROWS)
        tolerances = spent.tolerances
        if values.dtype.itemsize < 4:
            tolerances = (*_TOLERANCES, _HALF_TOLERANCE)
        if are_probs:
            values = values.float().log()
        rows = _marks(values, data.labels[place])
        if mask is not None:
            rows = rows.select(mask.any(0)[place].cpu())

        spread = float(spread_of(spent.logits.values))
        if (_twins(spent.logits, rows, max(tolerances) * spread) > 0).sum() < _LEAST_TWINS:
            continue
        found = max(_twins_beyond_chance(spent.logits, spent.examples, rows, share * spread) for share in tolerances)
        if found:
            return ConformalWarning(
                f"At least {found} calibration rows were `held_out` rows of `refit_head`. The layer was fitted to "
                "them, so the guarantee does not hold.",
                "Split the labelled rows first, and calibrate on a part that `refit_head` never saw.",
                kind="held-out-calibrates",
            )
    return None


def _marks(logits: Tensor, labels: Tensor) -> Marks:
    """Centred, so that logits and log-probabilities agree."""
    logits = logits.cpu().double()
    return Marks(logits - logits.mean(-1, keepdim=True), labels.cpu())


def _twins_beyond_chance(spent: Marks, examples: Tensor, rows: Marks, tolerance: float) -> int:
    """How many of the `spent` rows are among `rows`; or 0, if the data's own repeats could explain that many.

    If the two sets were drawn apart, a pair of rows is as likely to be twins within either set as across them. Only
    lone pairs count, since one common text or token would make thousands. The tokens of a text repeat together,
    so they are one piece of evidence.
    """
    least = _LEAST_TWINS
    if spent.values.shape[-1] < 8:  # with few classes, unrelated rows come close too
        least *= 2
    in_rows = _twins(spent, rows, tolerance)
    if (in_rows > 0).sum() < least:
        return 0
    in_spent = _twins(spent, spent, tolerance)  # each row is its own twin
    lone = (in_spent == 1) & (in_rows == 1)
    across = int(lone.sum())
    if across < least:
        return 0
    rows_per_example = across / len(examples[lone].unique())

    paired = rows.select(_twins(rows, rows, tolerance) == 2)
    within = int(((in_spent == 2) & (in_rows == 0)).sum() + (_twins(paired, spent, tolerance) == 0).sum()) / 2
    n, m = len(spent.labels), len(rows.labels)
    expected = within * 2 * n * m / (n * (n - 1) + m * (m - 1))
    return across if across >= least * rows_per_example + 4 * expected else 0


def _twins(rows: Marks, among: Marks, tolerance: float) -> Tensor:
    """`count_twins`, at a cost that every later calibration can bear.

    Twins are close in their first value too. So in that value's order, a block of `rows` meets few rows of `among`.
    """
    firsts, order = rows.values[:, 0].nan_to_num().sort()
    others, other_order = among.values[:, 0].nan_to_num().sort()
    starts = torch.searchsorted(others, firsts - tolerance)
    stops = torch.searchsorted(others, firsts + tolerance, right=True)
    counts = torch.zeros_like(rows.labels)
    for first in range(0, len(order), _BLOCK):
        block = slice(first, first + _BLOCK)
        near = other_order[starts[block][0] : stops[block][-1]]
        counts[order[block]] = count_twins(rows.select(order[block]), among.select(near), tolerance)
    return counts
