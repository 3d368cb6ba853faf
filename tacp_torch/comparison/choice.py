"""Choosing one method for an aim and a size budget, without reading noise as a difference."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.names import AIMS, OWN
from tacp_torch.comparison.result import wrapped
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.predictor import method_of
from tacp_torch.quantiles import Standard
from tacp_torch.quantiles.promise import covers_each_band
from tacp_torch.scores import PAS
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.part import has_own_formula
from tacp_torch.trials.results import FIELDS

FRESH_ROWS = (
    "The choice was made in hindsight on these rows, so its figures flatter it, and calibrating on them again "
    "gives only an approximate guarantee. For an exact one, calibrate on fresh rows."
)


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """The method to use. It prints as advice.

    Attributes:
        entry: The method, with its figures.
        baseline: The unadjusted score with the smallest sets, which the budget is measured against.
        ties: The other admissible methods that the trials cannot tell from the best, best first.
        caveats: What to know before relying on it.
    """

    aim: str
    size_budget: float | None
    entry: Entry
    baseline: Entry
    ties: Sequence[Entry]
    caveats: Sequence[str]

    @property
    def code(self) -> str:
        """The Python that builds the method, given `import tacp_torch as tacp` and `class_counts`."""
        return self.entry.code

    @property
    def warnings(self) -> list[str]:
        """The caveats that are about the method itself, and not about how it was chosen."""
        return _weaknesses(self.entry)

    def __repr__(self) -> str:
        return self.text(f"    import tacp_torch as tacp\n    predictor = {self.code}")

    def despite(self, left_out: Sequence[str]) -> "Recommendation":
        """The same advice, with what the comparison has `left_out` as its first caveats."""
        return replace(self, caveats=[*left_out, *self.caveats])

    def text(self, recipe: str, said: Sequence[str] = ()) -> str:
        """The advice, around the `recipe` that builds the method, less the caveats that were `said` already."""
        caveats = [caveat for caveat in self.caveats if caveat not in said]
        wish, figure, second = AIMS[self.aim]
        if self.size_budget is not None and self.aim != "size":
            wish += f", with sets at most {self.size_budget:g} times the size of {self.baseline.name}'s"
        found = f"{_figures(self.entry, figure, second)}, coverage {100 * self.entry.mean('coverage'):.1f}%"
        if self.entry is not self.baseline:
            found += f"; {self.baseline.name} has {_figures(self.baseline, figure, second)}"
        lines = [f"Recommended: {self.entry.name}", f"Aim: {wish}.", f"It has {found}."]
        if self.ties:
            named = "; ".join(f"{tie.name} ({tie.mean(figure):.2f})" for tie in self.ties[:3])
            more = f"; and {len(self.ties) - 3} more" if len(self.ties) > 3 else ""
            rule = f"within the trials' noise and settled by {FIELDS[second]} and simplicity"
            lines.append(f"Ties in {FIELDS[figure]}, {rule}: {named}{more}.")
        return "\n\n".join(["\n".join(map(wrapped, lines)), recipe, "\n".join(map(wrapped, caveats))])


def noise(best: Entry, other: Entry, figure: str) -> float:
    """The standard error of the mean difference in `figure` between two entries of one comparison.

    Splits of one pool share their rows, so more of them do not average the pool's own luck away. This is Nadeau
    and Bengio's corrected error for half splits, std · √(1/T + 1), of the differences trial by trial. So that an
    erratic method cannot tie by being erratic, that std is capped at √2 times the std of `best`, which is what two
    independent methods as steady as `best` would give.
    """
    differences = best.figures[figure] - other.figures[figure]
    defined = ~differences.isnan()
    if (trials := int(defined.sum())) < 2:
        return math.inf
    std = min(float(differences[defined].std()), math.sqrt(2) * float(best.figures[figure][defined].std()))
    return std * math.sqrt(1 / trials + 1)


def tied_with_best(entries: Sequence[Entry], figure: str) -> list[Entry]:
    """The entries within one `noise` of the least mean `figure`, best first."""
    ranked = sorted(entries, key=lambda entry: entry.mean(figure))
    return [entry for entry in ranked if not _beats(ranked[0], entry, figure)]


def simplest_like(entry: Entry, entries: Sequence[Entry], figures: Sequence[str]) -> Entry:
    """`entry`, or one of `entries` that keeps marginal coverage and does as well with fewer adjustments.

    As well means behind in none of `figures` by more than the steadier of the two varies from split to split.
    The last figure decides among the equally simple.
    `noise` would not serve: a penalty that barely changes the sets changes them alike in every trial, so its
    difference is certain, though too small to notice. This keeps PAS with such a penalty from being listed in
    place of plain PAS.
    """

    def keeps_up(other: Entry, figure: str) -> bool:
        return other.mean(figure) - entry.mean(figure) <= min(other.std(figure), entry.std(figure))

    simpler = [other for other in entries if _adjustments(other) < _adjustments(entry) and not flaw(other)]
    alike = [other for other in simpler if all(keeps_up(other, figure) for figure in figures)]
    return min(alike, key=lambda other: (_adjustments(other), other.mean(figures[-1])), default=entry)


def recommend(
    entries: Sequence[Entry],
    aim: str,
    size_budget: float | None,
    *,
    simplify: bool = True,
    baseline: Entry | None = None,
) -> Recommendation:
    """Among the entries that keep marginal coverage and the budget, the best for `aim`.

    Of those tied with the best, the smallest sets win; or the least CovGap, if size is the aim. With `simplify`, the
    winner then gives way to a simpler method that does as well. The budget is a multiple of the sets of `baseline`,
    by default the smallest under Standard.
    """
    _, figure, second = AIMS[aim]
    baseline = baseline or min((e for e in entries if e.method == "standard"), key=lambda entry: entry.mean("avg_size"))
    if math.isnan(baseline.mean(figure)):
        cause = "No split has test rows of both head and tail classes."
        raise ConformalError(cause, "Change eta, or choose another aim.", kind="no-gap")
    limit = math.inf if size_budget is None else size_budget * baseline.mean("avg_size")
    affordable = [entry for entry in entries if entry.mean("avg_size") <= limit]
    sound = [entry for entry in affordable if entry is baseline or not flaw(entry)]
    ties = tied_with_best(sound, figure)
    winner = min(ties, key=lambda entry: entry.mean(second))
    best = simplest_like(winner, sound, (figure, second)) if simplify else winner

    caveats = _weaknesses(best)
    if best is not winner:
        caveats.append(
            f"It is simpler than {winner.name}, which has {_figures(winner, figure, second)}, and within the "
            "splits' standard deviation does as well."
        )
    banded = [entry for entry in ties if covers_each_band(promises_of(method_of(entry.predictor)))]
    if banded and type(best.predictor.quantile) is Standard:
        safer = min(banded, key=lambda entry: entry.mean(second))
        caveats.append(
            f"It guarantees only overall coverage. {safer.name} guarantees that of each band of classes, and has "
            f"{_figures(safer, figure, second)}."
        )
    comparable = [entry for entry in affordable if entry.marginal != "other-terms"]
    rival = min(comparable, key=lambda entry: entry.mean(figure))
    if flaw(rival) and _beats(rival, best, figure):
        caveats.append(f"Passed over: {rival.name} has {_figures(rival, figure, second)}, but {flaw(rival)}.")
    others = [entry for entry in ties if entry is not best]
    return Recommendation(aim, size_budget, best, baseline, others, [*caveats, FRESH_ROWS])


def over_budget(entries: Sequence[Entry], advice: Recommendation) -> Entry | None:
    """The smallest of the sound `entries` that clearly beat the recommended one, but cost more than the budget."""
    figure, limit = AIMS[advice.aim][1], (advice.size_budget or math.inf) * advice.baseline.mean("avg_size")
    dearer = [entry for entry in entries if entry.mean("avg_size") > limit and not flaw(entry)]
    better = [entry for entry in dearer if _beats(entry, advice.entry, figure)]
    if figure == "cov_gap":  # which covering every class too often also lowers, unlike CovGapRMS, if that is known
        better = [entry for entry in better if not entry.mean("cov_gap_rms") > advice.entry.mean("cov_gap_rms")]
    return min(better, key=lambda entry: entry.mean("avg_size"), default=None)


def _weaknesses(entry: Entry) -> list[str]:
    caveats = []
    if entry.marginal == "approximate":
        caveats.append('It tunes and calibrates on the same rows, so its guarantee is approximate; "holdout" is exact.')
    if entry.under_covers:
        caveats.append(f"It {flaw(entry)}.")
    if entry.mean("avg_size") > 0.9 * len(entry.class_coverage):
        caveats.append("Its sets hold nearly every class, which balances coverage but tells little.")
    return caveats


def _adjustments(entry: Entry) -> int:
    """How many of PAS, a penalty and a quantile other than Standard the method has. A new score counts as PAS does."""
    if entry.method == OWN:
        own = entry.predictor
        has_plain_score = not isinstance(own.score, PAS) and not has_own_formula(own.score)
        is_plain_otherwise = own.penalty is None and own.scaling is None and type(own.quantile) is Standard
        return (not has_plain_score) + (not is_plain_otherwise)
    return (entry.score == "PAS") + (entry.method not in ("standard", "pas"))


def _beats(first: Entry, second: Entry, figure: str) -> bool:
    return second.mean(figure) - first.mean(figure) > noise(first, second, figure)


def flaw(entry: Entry) -> str | None:
    """What keeps `entry` from being recommended, if anything does."""
    if entry.under_covers:
        return f"covers only {100 * entry.mean('coverage'):.1f}% here"
    if entry.marginal in ("exact", "approximate"):
        return None
    if entry.marginal == "other-terms":
        return "was measured on other terms"
    if entry.marginal == "stated":
        return "states a guarantee of its own, which is not checked"
    if entry.marginal == "known":
        return "promises nothing for all rows, since some are of unknown classes"
    return f"does not guarantee a marginal coverage of {100 * (1 - entry.alpha):.6g}%"


def _figures(entry: Entry, *figures: str) -> str:
    return " and ".join(f"{FIELDS[name]} {entry.mean(name):.2f}" for name in figures)
