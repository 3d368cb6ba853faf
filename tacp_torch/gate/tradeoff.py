"""What each promise would accept and lose, measured on rows that did not calibrate."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from tacp_torch.gate.odds import Odds, certainty, worst_case
from tacp_torch.gate.thresholds import Terms, candidates_of, floor_for_lost, lowest_passed, unless_idle
from tacp_torch.ops.counting import count_by
from tacp_torch.ops.draws import random_splits

_MOST_SPLITS = 50
_MOST_ENTRIES = 2**20  # of all splits; many rows need few


class Offer(NamedTuple):
    """One choice of promises, with its means over the test halves."""

    error: float | None
    lost: float | None
    accepted: float
    wrong: float | None  # among the accepted rows of all splits, if there are any
    worst_loss: float
    worst_group: int
    idle: float  # the share of splits that accept nothing


def splits_for(rows: int, seed: int) -> Tensor:
    return random_splits(rows, trials=min(max(_MOST_ENTRIES // rows, 1), _MOST_SPLITS), seed=seed)


def trade_off(terms: Terms, odds: Odds, errors: Sequence[float | None], splits: Tensor) -> list[Offer]:
    """For each of `errors` in place of that of `terms`. Each of the `splits` `[T, N]` calibrates, and the rest test."""
    rows = worst_case(odds, terms.are_probs)
    floor, candidates = floor_for_lost(terms, odds, rows, splits), candidates_of(odds, rows, splits, terms.seed)
    log_odds, groups = odds.log_odds.clamp(max=certainty(terms.are_probs)), terms.groups_of(odds.labels)

    def by_group(flags: Tensor) -> Tensor:
        """Over all splits, less the rows of unknown classes."""
        return count_by(flags, groups, terms.num_groups + 1).sum(0)[:-1]

    offers, sizes = [], by_group(~splits).clamp(min=1)
    for error in errors:
        if error is None:
            thresholds = unless_idle(floor, rows, splits)
        else:
            thresholds = lowest_passed(candidates, error, terms.confidence, floor)
        accepted = (log_odds > thresholds[:, None]) & ~splits
        wrong, count = accepted & ~odds.hit, int(accepted.sum())
        worst_loss, worst_group = (by_group(wrong) / sizes).max(0)
        offer = Offer(
            error,
            terms.lost,
            accepted=count / int((~splits).sum()),
            wrong=int(wrong.sum()) / count if count else None,
            worst_loss=float(worst_loss),
            worst_group=int(worst_group),
            idle=float((~accepted.any(-1)).double().mean()),
        )
        offers.append(offer)
    return offers
