"""Which columns of numbers are classes, judged by how they behave beside the others and by the labels.

Coverage comes out right with a stray column among the classes, so nothing later would show the mistake. A column is
left out when two kinds of evidence agree, or when it follows from the others. With one kind only, it is doubtful.

A column behaves unlike the logits if it holds only whole numbers, is constant, is never negative while the others
often are, or is by far the largest in rows of other labels.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tacp_torch.files.fit import Fit, finite
from tacp_torch.files.names import LABELS, is_detail, is_identifier, is_statistic, is_truth
from tacp_torch.files.probabilities import full_share, rounding_step, sum_to_one

WHOLE = "holds only whole numbers, unlike the logits"
NAMED = "has a name that is seldom a class's"
_FEW_COLUMNS = 12
_SAMPLE = 2000
_NO_LOGIT = 1000  # whole numbers beyond this are dates or serial numbers
Findings = tuple[dict[int, str], dict[int, str]]


def weigh_columns(
    values: np.ndarray, names: Sequence[str], labelled: np.ndarray, labels: np.ndarray | None
) -> Findings:
    """The columns of `values` `[N, C]` that are no classes, and those that may not be, each with the reason.

    Args:
        names: The columns' headings, less any affix.
        labelled: Bool `[C]`, the columns that some label names.
        labels: `[N]`, numbers or names, if there are any.
    """
    sample = finite(values[:: max(1, len(values) // _SAMPLE)])
    statistic = np.array([is_statistic(name) for name in names]) & ~labelled
    named = (statistic | [is_detail(name) for name in names]) & ~labelled
    # Identifiers and labels get this far only if they may be a rare class.
    zeros = (sample == 0).all(0) & [is_identifier(n) or LABELS.is_usual(n) or is_truth(n) for n in names] & ~labelled
    # Among many classes some bear such names by chance, whereas other columns come before or after them all.
    outer = (
        named if len(names) <= _FEW_COLUMNS else np.minimum.accumulate(named) | np.minimum.accumulate(named[::-1])[::-1]
    )

    outer = outer | (statistic & (len(names) <= 100))

    if (shares := _shares(sample, outer, labelled)) is not None:
        stray = dict.fromkeys(_where(~shares), "is not among the probabilities that sum to 1")
        slight = sample.max(0) < 0.05 * sample[:, shares].sum(1).mean()
        odd = dict.fromkeys(_where(shares & (outer & slight | zeros)), "adds nothing to the probabilities")
        suspects = dict(odd)
    else:
        odd = {j: why for j, why in _oddities(sample, labels is not None) if not labelled[j]}
        stray = dict.fromkeys(_where(statistic & outer), NAMED)
        stray |= {j: why for j, why in odd.items() if why == WHOLE and (named[j] or sample[:, j].min() > _NO_LOGIT)}
        stray |= _derived(sample[:200], {*odd, *_where(outer)}, labelled)
        suspects = dict.fromkeys(_where(outer), NAMED) | odd
        # A class of reference has the logit 0, and a common one is mostly the largest. Only labels could vouch for
        # them, and two columns need nobody to.
        if labels is None or len(names) == 2:
            suspects = {j: why for j, why in suspects.items() if why == WHOLE or named[j]}

    kept = [j for j in range(len(names)) if j not in stray]
    fit = Fit(values, labels) if labels is not None and labels.dtype.kind != "U" and 0 <= labels.max() < 2**31 else None
    doubtful: dict[int, str] = {}
    for j, why in sorted(suspects.items()):
        if j in kept and (fit is None or why == WHOLE or not fit.needs(j, kept, signs=int(named[j]) + (j in odd))):
            (stray if named[j] and j in odd else doubtful)[j] = why
    if fit is not None and not doubtful:
        intruders = fit.intruders([j for j in kept if j not in stray])
        doubtful = dict.fromkeys(intruders, "pushes the other columns out of line with the labels")
    return stray, doubtful


def _where(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _shares(values: np.ndarray, named: np.ndarray, labelled: np.ndarray) -> np.ndarray | None:
    """Bool `[C]`: the columns whose rows sum to 1 or to 100, if there are such."""
    if full_share(values):
        # A small column hides within the tolerance, unless the sums are exact without it.
        excess = values.sum(1) - 1
        spare = (np.abs(values - excess[:, None]).max(0) < 1e-5) & ~labelled
        is_clear = len(values) >= 8 and len(named) > 2 and excess.mean() > 1e-3 and not rounding_step(values[:, ~spare])
        return ~spare if is_clear and spare.sum() == 1 else np.ones(len(named), bool)
    for full in (1, 100):
        scaled = values / full
        for chosen in _subsets(scaled, named):
            if chosen.sum() < 2 or (labelled & ~chosen).any() or named[chosen].all():
                continue
            part = scaled[:, chosen]
            if (part == part.round()).all() and (~chosen & ~named).sum() > 1:  # one-hot labels beside the scores
                continue
            by_luck = len(part) < 3 or (len(part) < 8 and np.abs(part.sum(1) - 1).max() > 0.011)
            by_luck |= len(part) < 8 and bool(named[chosen].any())
            if sum_to_one(part).all() and (not by_luck or named[~chosen].all()):
                return chosen
    return None


def _subsets(values: np.ndarray, named: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of columns that may sum to 1, the likeliest first."""
    inside = (values.min(0) >= 0) & (values.max(0) <= 1)
    if inside.sum() < 2:
        return
    yield inside & ~named
    yield inside
    for chosen in (inside & ~named, inside):
        excess = values[:, chosen].sum(1) - 1
        misfit = np.where(chosen, np.abs(values - excess[:, None]).mean(0), np.inf)
        yield chosen & (np.arange(len(named)) != misfit.argmin())
    # The weights that take each row's sum to 1, held near 1 where a column is too small to tell.
    part = values[:, inside]
    ridge = 1e-4 * len(part) * np.eye(part.shape[1]) * max(rounding_step(part), 0.01)
    weights = np.zeros(len(named))
    weights[inside] = 1 + np.linalg.solve(part.T @ part + ridge, part.T @ (1 - part.sum(1)))
    yield weights > 0.5


def _oddities(values: np.ndarray, has_labels: bool) -> Iterator[tuple[int, str]]:
    """The columns that do not behave like logits. It is no oddity to be low, nearly constant or masked."""
    rows, width = values.shape
    low, high, spread = values.min(0), values.max(0), values.std(0)
    whole = (values == values.round()).all(0)
    reasons = {}
    if rows >= 4:
        reasons[WHOLE] = whole & (high > 0) & ~whole.all()
        reasons["has the same value in every row"] = (low == high) & (low >= 0)
    if has_labels:
        wins = np.bincount(values.argmax(1), minlength=width)
        best = int(wins.argmax())
        rest = np.delete(values, best, 1).max(1)
        far_above = low[best] > rest.max() + 5 and rows >= 3
        other_scale = np.median(values[:, best] - rest) > 3 * rest.std() + 3 or spread[best] > 5 * rest.std() + 3
        reasons["is the largest in many rows, though the labels do not bear that out"] = (np.arange(width) == best) & (
            far_above or (other_scale and wins[best] >= max(8, 0.4 * rows))
        )
        # The chance that a column like the others is never negative.
        chance = np.log(((values >= 0).sum(1) - 0.5).clip(0.5) / width).sum() if (values < 0).any() else 0
        signed = 2 * (low < 0).sum() >= width
        reasons["is never negative, unlike the logits"] = (
            (low >= 0) & (spread > 0.02 * np.median(spread)) & (signed and chance < -9)
        )
    for j in range(width):
        if why := next((why for why, mask in reasons.items() if mask[j]), None):
            yield j, why


def _derived(values: np.ndarray, suspects: set[int], labelled: np.ndarray) -> dict[int, str]:
    """The columns that are a usual summary of the others, whatever their names."""
    rows, width = values.shape
    found: dict[int, str] = {}
    outer = range(width) if width <= _FEW_COLUMNS else (0, 1, width - 2, width - 1)
    for j in sorted({*outer, *suspects}) if rows >= 4 else ():
        column, others = values[:, j], [k for k in range(width) if k != j and k not in found]
        tolerance = max(0.6 * rounding_step(column), 2e-3)
        if labelled[j] or np.ptp(column) < 5 * tolerance:
            continue
        for base in (others, [k for k in others if k not in suspects]):
            for what, summary in _summaries(values[:, base]) if base else ():
                if (np.abs(summary.reshape(rows, -1) - column[:, None]).max(0) <= tolerance).any():
                    found[j] = f"is {what}"
    return found


def _summaries(logits: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if logits.shape[1] == 1:
        yield "the sigmoid of another column", (1 + np.tanh(logits / 2)) / 2
        return
    ordered = np.sort(logits)
    total = np.logaddexp.reduce(logits, 1)
    log_probs = logits - total[:, None]
    yield "the largest of the other columns", ordered[:, -1]
    yield "the margin between the best two of the other columns", ordered[:, -1] - ordered[:, -2]
    yield "the log-sum-exp of the other columns", np.stack([total, -total], 1)
    yield "a probability worked out from the other columns", np.exp(np.c_[log_probs, log_probs.max(1)])
    yield "the entropy of the other columns", -(np.exp(log_probs) * log_probs).sum(1)
