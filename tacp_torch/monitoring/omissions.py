"""What an audit did not test, so that no verdict claims more than was seen."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tacp_torch.monitoring.coverage import CoverageCheck, Tally
from tacp_torch.monitoring.observing import Observed
from tacp_torch.monitoring.promises import testable_promises
from tacp_torch.predictor import ConformalPredictor

_MOST_NAMED = 6


class Omission(NamedTuple):
    """Either part may be empty."""

    what: str  # a few words, to stand beside the verdict
    note: str = ""  # whole sentences that say why


def counted(count: int, noun: str = "row") -> str:
    """
    >>> counted(1), counted(1200, "unlabelled row")
    ('1 row', '1,200 unlabelled rows')
    """
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def omitted_from_coverage(
    predictor: ConformalPredictor, tally: Tally | None, checks: Sequence[CoverageCheck], ignored: int
) -> Iterator[Omission]:
    """`tally` is None if the rows have no labels."""
    if tally is None:
        yield Omission("the promises", "The promises were not tested, since the rows have no labels.")
        return
    if ignored:
        total = ignored + int(tally.rows.sum())
        yield Omission(f"the coverage of {counted(ignored)} without a label, out of {total:,}")
    promised = {promise.whose for promise in testable_promises(predictor)}
    if not promised:
        name = type(predictor.quantile).__name__
        yield Omission("coverage", f"Coverage was not tested, since {name} has no promise that an audit can test.")
        return

    if few := [check.name for check in checks if check.verdict == "too few rows" and check.promised is not None]:
        yield Omission(f"{named(few)}, for lack of rows")
    unknown = int(tally.rows[:, -1].sum())
    if unknown and "all rows" not in promised:
        yield Omission(f"the coverage of {counted(unknown)} of unknown classes, to which nothing is promised")
    absent = np.count_nonzero(tally.rows[:, :-1].sum(0) == 0)
    if absent and "mean of classes" in promised:
        yield Omission(f"{absent:,} of the classes, for lack of rows")


def omitted_by_cut(
    rows: Observed, are_probs: bool, checks: Sequence[CoverageCheck], *, has_sets: bool
) -> Iterator[Omission]:
    if rows.cut is None:
        return
    if rows.cut.is_rounding and not has_sets:
        yield Omission("", f"{rows.cut.in_words(are_probs)} The sets are those of the rounded rows.")
        return
    note = f"{rows.cut.in_words(are_probs)} Only what no hidden values could explain is a finding."
    if has_sets:
        yield Omission("", note)
        return
    if rows.covered is None:
        note += " Set sizes are those of the cut rows."
    else:
        note += (
            " Each coverage is the most that the whole rows could have. Set sizes are those of the cut rows, whose own "
            f"sets cover {rows.covered.float().mean():.1%}."
        )
    yield Omission("", f"{note} Log whole rows, or audit the sets that were served.")
    if unsure := [check.name for check in checks if check.verdict == "not tested" and check.promised is not None]:
        yield Omission(f"{named(unsure)}, whose misses the cut may hide")


def named(names: Sequence[str]) -> str:
    """The first few of `names`, and the number of the others."""
    text = " / ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        text += f" and {len(names) - _MOST_NAMED:,} more"
    return text
