"""Rows that were spent on fitting a model's last layer, and the finding that they calibrate too.

This process remembers a few of the new layer's logits for each such row, and looks for them in the sample that a
calibration keeps. So the rows are known in any order and in any batches, and the layer carries nothing of ours.
"""

from collections import deque
from typing import NamedTuple

from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.sample import Sample
from tacp_torch.ops.twins import Marks, count_twins, spread_of
from tacp_torch.support.warning import ConformalWarning

MARKED_CLASSES = 32
_MOST_ROWS = 2048  # on either side
_TOLERANCES = (2e-5, 1e-3)  # of the logits' spread: the first for few classes, the second for deep networks
_HALF_TOLERANCE = 0.03


class _Spent(NamedTuple):
    num_classes: int
    classes: Tensor  # [P], whose logits are kept
    logits: Marks
    tolerances: tuple[float, ...]


_remembered: deque[_Spent] = deque(maxlen=8)


def remember(num_classes: int, classes: Tensor, logits: Tensor, labels: Tensor, in_half: bool) -> None:
    """Note the `logits` `[N, P]` that a new layer gives its fitting rows for these `classes` `[P]`."""
    tolerances = (*_TOLERANCES, _HALF_TOLERANCE) if in_half else _TOLERANCES
    marks = _marks(logits[:_MOST_ROWS], labels[:_MOST_ROWS])
    _remembered.append(_Spent(num_classes, classes.cpu(), marks, tolerances))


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
        found = max(_twins_beyond_chance(spent.logits, rows, share * spread) for share in tolerances)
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


def _twins_beyond_chance(spent: Marks, rows: Marks, tolerance: float) -> int:
    """How many of the `spent` rows are among `rows`; or 0, if the data's own repeats could explain that many.

    If the two sets were drawn apart, a pair of rows is as likely to be twins within either set as across them. Only
    lone pairs count, since one common text or token would make thousands.
    """
    least = 6 if spent.values.shape[-1] >= 8 else 12  # with few classes, unrelated rows come close too
    in_rows = count_twins(spent, rows, tolerance)
    if (in_rows > 0).sum() < least:
        return 0
    in_spent = count_twins(spent, spent, tolerance)  # each row is its own twin
    across = int(((in_spent == 1) & (in_rows == 1)).sum())

    paired = rows.select(count_twins(rows, rows, tolerance) == 2)
    within = int(((in_spent == 2) & (in_rows == 0)).sum() + (count_twins(paired, spent, tolerance) == 0).sum()) / 2
    n, m = len(spent.labels), len(rows.labels)
    expected = within * 2 * n * m / (n * (n - 1) + m * (m - 1))
    return across if across >= least + 4 * expected else 0
