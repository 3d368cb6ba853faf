"""Labels that number some of the classes otherwise than the logits do. Top-1 accuracy hardly shows it on a long tail.

Both tests are sign tests on logits whose columns are centred, so that a rare class stands level with a common one.
With right labels, a row's own column beats any other more often than not.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.support.warning import ConformalWarning

_DEEPEST = 80.0  # a masked label counts as this far below its row's largest
_STEPS = (1, -1, 2, -2, 3, -3)
_SHIFT_ALARM = 3.5  # in standard deviations
_SWAP_ALARM = 4.5
_LEAST_LEAD = 0.6  # of wins over losses, as a share of the rows. Among many rows, a look-alike class may lead by less.
_LEAST_CLASSES = 3  # in a shifted stretch. Fewer are left to the stricter test for swaps.


def misnumbered(values: Tensor, labels: Tensor, are_probs: bool) -> ConformalWarning | None:
    """A stretch of `labels` `[n]` that is off by a few, or a class that fits another column of `values` `[n, K]`."""
    if len(labels) < _SHIFT_ALARM**2:
        return None
    values, labels = values.cpu().float(), labels.cpu()
    logits = values.log() if are_probs else values
    gaps = (logits - logits.amax(-1, keepdim=True)).clamp_(min=-_DEEPEST)
    means = gaps.mean(0)
    centred = gaps.sub_(means)
    return _shifted_stretch(centred, labels) or _swapped_class(centred, means, labels)


class _Stretch(NamedTuple):
    lead: float  # in standard deviations
    step: int
    first: int
    last: int
    rows: int


def _shifted_stretch(centred: Tensor, labels: Tensor) -> ConformalWarning | None:
    stretches = [stretch for step in _STEPS if (stretch := _stretch_off_by(step, centred, labels)) is not None]
    if not stretches:
        return None
    _, step, first, last, rows = max(stretches)
    return ConformalWarning(
        f"From about class {first} to {last}, the labels seem to be {abs(step)} too {'low' if step > 0 else 'high'}: "
        f"their {rows} rows fit column y {'+' if step > 0 else '-'} {abs(step)} better than column y.",
        "The guarantee would be for those wrong labels. Check that the labels were numbered by the model's own "
        "list of classes: a folder or name that is missing or extra moves all later ones.",
        kind="shifted-stretch",
    )


def _stretch_off_by(step: int, centred: Tensor, labels: Tensor) -> _Stretch | None:
    leads = _leads(centred, labels + step, labels)
    start, end = _best_slice(leads.new_zeros(centred.shape[-1]).index_add_(0, labels, leads))
    within = (labels >= start) & (labels < end)
    rows = int(within.sum())
    lead = float(leads[within].sum()) / math.sqrt(max(rows, 1))
    if lead <= _SHIFT_ALARM or len(labels[within].unique()) < _LEAST_CLASSES:
        return None
    # Where classes are ordered, as ages are, a centred column beats its neighbour but loses to the next in turn.
    over_the_next = _leads(centred, labels + step, labels + 2 * step)
    if over_the_next[within].sum() <= math.sqrt(rows):
        return None
    return _Stretch(lead, step, start, end - 1, rows)


def _leads(centred: Tensor, columns: Tensor, others: Tensor) -> Tensor:
    """`[n]`: 1 where a row's entry in `columns` is above that in `others`, −1 where below, and 0 past an end."""
    both = torch.stack([columns, others], -1)
    inside = both.clamp(0, centred.shape[-1] - 1)
    own, other = centred.gather(-1, inside).unbind(-1)
    return (own - other).sign() * (both == inside).all(-1)


def _best_slice(by_class: Tensor) -> tuple[int, int]:
    """The start and end of the shortest slice of `by_class` `[K]` that has the largest sum."""
    running = torch.nn.functional.pad(by_class.cumsum(0), (1, 0))
    lowest, starts = running.cummin(0)
    end = int((running - lowest).argmax())
    return int(starts[end]), end


def _swapped_class(centred: Tensor, means: Tensor, labels: Tensor) -> ConformalWarning | None:
    """Each class is tested against the one other column that its rows fit best."""
    present, places, rows = labels.unique(return_inverse=True, return_counts=True)
    if rows.max() <= _SWAP_ALARM**2:
        return None
    fits = centred.new_zeros(len(present), centred.shape[-1]).index_add_(0, places, centred).div_(rows[:, None])
    rivals = fits.argmax(-1)
    leads = fits.new_zeros(len(present)).index_add_(0, places, _leads(centred, rivals[places], labels))
    suspects = (leads > _SWAP_ALARM * rows.sqrt()) & (leads > _LEAST_LEAD * rows)

    # Ordered classes pass that test with right labels. But then their rows still prefer their own column uncentred,
    # or else the rival's rows prefer the rival's about as much.
    own = torch.arange(len(present), device="cpu")
    preference = fits[own, rivals] - fits[own, present]
    of_rival = torch.searchsorted(present, rivals).clamp(max=len(present) - 1)
    rivals_preference = (fits[of_rival, rivals] - fits[of_rival, present]).where(present[of_rival] == rivals, -math.inf)
    suspects &= (preference + means[rivals] - means[present] > 0) & (preference > 3 * rivals_preference)
    if not suspects.any():
        return None
    first, others = int(suspects.nonzero()[0]), int(suspects.sum()) - 1
    cause = (
        f"The rows labelled {int(present[first])} seem to be of class {int(rivals[first])}: "
        f"{int(rows[first] + leads[first]) // 2} of those {int(rows[first])} fit its column better than their own."
    )
    if others:
        cause += f" The same holds for {others} more of the labels."
    return ConformalWarning(
        cause,
        "The guarantee would be for those wrong labels. Check that the labels and the model list the classes in the "
        "same order.",
        kind="swapped-classes",
    )
