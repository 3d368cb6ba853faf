"""Why a gate accepts nothing, and what its rows could support."""

import bisect
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tacp_torch.gate.odds import Odds, WorstCase, certainty, worst_case
from tacp_torch.gate.thresholds import ASIDE, Terms, candidates_of, floor_for_lost, lowest_passed
from tacp_torch.quantiles.order import rows_needed
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.warning import ConformalWarning

_SHARES = [thousandths / 1000 for thousandths in range(1, 1000)]  # that may be advised
_MANY = 0.03  # of the rows, about the least that a gate accepts
_KIND = "nothing-accepted"


def shortfall(terms: Terms, odds: Odds, group_names: Sequence[str]) -> ConformalWarning:
    """The warning for a threshold of +∞."""
    rows, mask = worst_case(odds, terms.are_probs), torch.ones_like(odds.hit)[None]
    floor = floor_for_lost(terms, odds, rows, mask)
    if terms.lost is not None and not (rows.log_odds > floor).any():
        cause, remedy = _of_lost(terms, odds, rows, group_names)
    else:
        cause, remedy = _of_error(terms, odds, rows, floor)
    return ConformalWarning(cause, Message(remedy, _of_certain_rows(odds, terms.are_probs)), kind=_KIND)


def _of_certain_rows(odds: Odds, are_probs: bool) -> str:
    """More rows do not help if the errors hide among rows that tie, as those of naive Bayes do."""
    most = certainty(are_probs)
    certain = odds.log_odds >= most
    share = int(certain.count_nonzero()) / len(certain)
    if share < _MANY or odds.hit[certain].all():
        return ""
    text = f" {share:.0%} of the rows tie as certain, and some of those are wrong."
    if are_probs:
        return f"{text} If the model also gives logits or log-probabilities, those may tell them apart."
    return f"{text} If that is for log-odds above {most:,.0f}, divide all logits by a constant."


def _of_lost(terms: Terms, odds: Odds, rows: WorstCase, group_names: Sequence[str]) -> tuple[Message, Message]:
    assert terms.lost is not None
    sizes = terms.groups_of(odds.labels).bincount(minlength=terms.num_groups + 1)[:-1]
    fewest, needed = int(sizes.min()), rows_needed(terms.lost)
    cause = Message("The gate accepts nothing, since ", Argument("lost", terms.lost))
    if fewest >= needed:
        cause = Message(cause, " allows fewer wrong rows than there are among the model's most confident ones.")
        remedy = Message("Improve the model.")
    elif terms.num_groups == 1:
        cause = Message(cause, f" takes {needed:,} calibration rows of known classes, and there are {fewest:,}.")
        remedy = Message("Add rows.")
    else:
        name = group_names[int(sizes.argmin())]
        cause = Message(cause, f" takes {needed:,} calibration rows in each group, and {name} has {fewest:,}.")
        remedy = Message("Add rows of its classes. Fewer groups would do too, but each is promised only as a whole.")

    def accepted_at(lost: float) -> float:
        floor = floor_for_lost(terms._replace(lost=lost), odds, rows, torch.ones_like(odds.hit)[None])
        return float((rows.log_odds > floor).double().mean())

    place = bisect.bisect(_SHARES, 0.0, key=accepted_at)
    if place < len(_SHARES):
        offer = f" could be had, and by itself accepts {accepted_at(_SHARES[place]):.1%} of these rows. "
        remedy = Message(Argument("lost", _SHARES[place]), offer, remedy)
    return cause, remedy


def _of_error(terms: Terms, odds: Odds, rows: WorstCase, floor: Tensor) -> tuple[Message, Message]:
    assert terms.error is not None
    candidates = candidates_of(odds, rows, torch.ones_like(odds.hit)[None], terms.seed)
    promise = Message(Argument("error", terms.error), " with ", Argument("confidence", terms.confidence))
    cause = Message(f"The gate accepts nothing, since its {len(odds.hit):,} calibration rows cannot support ", promise)

    def accepted_at(error: float, floor: Tensor = floor) -> float:
        threshold = lowest_passed(candidates, error, terms.confidence, floor)
        return float((odds.log_odds > threshold).double().mean())

    place = bisect.bisect(_SHARES, 0.0, key=accepted_at)
    if place < len(_SHARES):
        offer = f" could be had, and accepts {accepted_at(_SHARES[place]):.1%} of these rows. For less, add rows."
        remedy = Message(Argument("error", _SHARES[place]), offer)
    elif terms.lost is not None and accepted_at(_SHARES[-1], torch.full_like(floor, -math.inf)):
        opening = "No error could be had, since too few rows to test one are left by "
        remedy = Message(opening, Argument("lost", terms.lost), ". Raise that, or leave out ", Argument("error"), ".")
    else:
        remedy = Message(f"No error could be had. {ASIDE} rows are set aside, and a test takes some hundreds more.")
    return Message(cause, "."), remedy
