"""What one method showed over the trials."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from tacp_torch.comparison.names import METHODS, OWN
from tacp_torch.comparison.tables import Spread
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.text import printable
from tacp_torch.trials.results import FIELDS, mean_and_std


@dataclass(frozen=True, eq=False, repr=False)
class Entry:
    """One method's figures over the trials, on the CPU.

    Attributes:
        method: Its name in `methods=`, such as "tacp", or "own" for a user's predictor.
        setting: The values fixed for it, such as `lam`.
        tuning: "holdout" or "reuse", or None if nothing was tuned.
        marginal: Its guarantee of marginal coverage: "exact", "approximate", "1-2alpha", "none", "known" if it
            leaves out the rows of unknown classes, "stated" if a user's quantile words its own, or "other-terms" if
            a user's predictor lacks the comparison's `alpha`, `confidence`, `max_size` or `scaling`.
        code: The Python that builds `predictor`, given `import tacp_torch as tacp` and `class_counts`; or for a user's
            own, its place in `methods`.
        predictor: The method, not calibrated. That of a user is a copy.
        figures: `TrialResult.as_dict()`: each metric and tuned value, `[T]`.
        class_coverage: `[K]`, the mean over the trials in which a class has test rows.
        under_covers: Whether mean coverage falls short of 1 − α by more than the luck of the splits explains.
        by_class: `[K, 2]`, each class's missed and covered test rows, summed over the trials.
        cov_gap_rms: CovGapRMS over the trials, which is not the mean of each trial's.
        group_coverage: The mean coverage of each group of rows, by its name, if the rows have groups.
        title: Its key in a dictionary of `methods`.
        variant: What tells it from the others of that title.
    """

    method: str
    setting: dict[str, float]
    tuning: str | None
    marginal: str
    code: str
    predictor: ConformalPredictor
    figures: dict[str, Tensor]
    class_coverage: Tensor
    under_covers: bool
    by_class: Tensor | None = None
    cov_gap_rms: float | None = None
    group_coverage: dict[str, float] | None = None
    title: str | None = None
    variant: str = ""

    @property
    def alpha(self) -> float:
        return self.predictor.alpha

    @property
    def score(self) -> str:
        """The score's name, such as "APS"."""
        return type(self.predictor.score).__name__

    @property
    def family(self) -> str:
        """The method without its setting, such as "TACP"."""
        return METHODS[self.method] if self.title is None else printable(self.title)

    @property
    def label(self) -> str:
        """The method with its setting, such as "TACP, holdout" or "PAS, gamma=1.5"."""
        variant = self.variant
        if self.title is None:
            variant = details(self.setting, self.predictor, self.tuning)
        return ", ".join(filter(None, (self.family, printable(variant))))

    @property
    def name(self) -> str:
        """The label, with the score unless the label says it all."""
        return self.label if self.method in ("pas", OWN) else f"{self.score} + {self.label}"

    @property
    def is_ranked(self) -> bool:
        """Whether its gaps and sizes can be called the best. Sets that cover less than asked are small for free."""
        return not self.under_covers and self.marginal != "other-terms"

    def mean(self, figure: str) -> float:
        """The mean of a figure over the trials that define it, or NaN. CovGapRMS is the root of a mean."""
        if figure == "cov_gap_rms" and self.cov_gap_rms is not None:
            return self.cov_gap_rms
        return float(self.figures[figure].nanmean())

    def std(self, figure: str) -> float:
        """The standard deviation of a figure over the trials that define it."""
        return mean_and_std(self.figures[figure])[1]

    def summary(self) -> dict[str, tuple[float, float]]:
        """As `TrialResult.summary`."""
        return {name: (self.mean(name), self.std(name)) for name in self.figures if not math.isnan(self.mean(name))}

    def coverage_of(self, classes: Tensor) -> float:
        """The coverage of all trials' test rows of the `classes`, bool `[K]`; or NaN."""
        if self.by_class is None:
            return math.nan
        missed, covered = self.by_class[classes].sum(0)
        return float(covered / (missed + covered))

    def cell(self, figure: str) -> Spread:
        """A figure as tables show it, with coverages in percent."""
        if figure in FIELDS and figure not in self.figures:  # an old pickle
            return Spread(math.nan, math.nan)
        mean, std = self.mean(figure), self.std(figure)
        if FIELDS[figure].endswith("(%)"):
            return Spread(100 * mean, 100 * std, 1)
        return Spread(mean, std, 1 if figure in ("median_size", "p95_size") else 2)

    def record(self) -> dict[str, Any]:
        """A flat dict for JSON or CSV. Coverages are fractions, gaps percentage points, and undefined figures None."""
        row: dict[str, Any] = {"score": self.score, "method": self.method, "label": self.label, "tuning": self.tuning}
        row |= {"marginal_guarantee": self.marginal, "under_covers": self.under_covers, "code": self.code}
        summary = self.summary()
        for name in self.figures:
            row[name], row[f"{name}_std"] = (
                (float(f"{v:.7g}") for v in summary[name]) if name in summary else [None] * 2
            )
        for group, share in (self.group_coverage or {}).items():
            row[f"cov_group:{group}"] = None if math.isnan(share) else float(f"{share:.7g}")
        return row

    def __repr__(self) -> str:
        shown = ", ".join(f"{FIELDS[name]} {self.cell(name)}" for name in ("coverage", "avg_size", "cov_gap"))
        return f"<{self.name}: {shown}>"


def details(setting: Mapping[str, float], predictor: ConformalPredictor, tuning: str | None) -> str:
    """What follows the title of one of our methods, such as "bands=6, scaled"."""
    fixed = " ".join(f"{name}={value:g}" for name, value in setting.items())
    scaled = None if predictor.scaling is None else "scaled"
    return ", ".join(filter(None, (fixed, scaled, tuning)))
