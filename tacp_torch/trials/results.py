"""What `run_trials` returns."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tacp_torch.metrics import functional
from tacp_torch.metrics.bands import HEAD_AND_TAIL

FIELDS = {
    "coverage": "Coverage (%)",
    "avg_size": "AvgSize",
    "cov_gap": "CovGap",
    "cov_head": "Head coverage (%)",
    "cov_tail": "Tail coverage (%)",
    "cov_gap_ht": "CovGap-HT",
    "mean_class_coverage": "Mean class coverage (%)",
    "under_cov_gap": "Under-coverage gap",
    "under_covered_share": "Classes under 50% (%)",
    "cov_many": "Many-shot coverage (%)",
    "cov_medium": "Medium-shot coverage (%)",
    "cov_few": "Few-shot coverage (%)",
    "size_stratified_violation": "Size-stratified violation",
    "empty_share": "Empty sets (%)",
    "singleton_share": "Singleton sets (%)",
    "cov_gap_rms": "CovGapRMS",
    "median_size": "Median size",
    "p95_size": "P95 size",
}
"""The per-trial figures and their headings. Those marked (%) are fractions, and tables scale them."""
_GROUPS_SHOWN, _BANDS_SHOWN = 5, 10  # the worst covered


def mean_and_std(values: Tensor) -> tuple[float, float]:
    """Of the `values` `[T]` that are not NaN. One value has a standard deviation of 0."""
    defined = values[~values.isnan()]
    return float(defined.mean()), float(defined.std()) if len(defined) > 1 else 0.0


def _worst(coverages: Tensor, count: int) -> list[int]:
    """The `count` columns of `coverages` `[T, M]` with the lowest means, lowest first."""
    return coverages.nanmean(0).nan_to_num(2).argsort()[:count].tolist()


def _coverage_line(name: str, coverages: Tensor) -> str:
    mean, std = mean_and_std(coverages)
    return f"{name + ' coverage (%)':<26}{100 * mean:>8.2f} ± {100 * std:.2f}"


@dataclass(frozen=True, eq=False, repr=False)
class TrialResult:
    """The test rows' metrics in each of T trials. It prints as a table of mean ± standard deviation.

    Every metric is `[T]`, on the logits' device. Coverages and shares are fractions, and gaps percentage points.
    A metric is NaN where it is undefined: without a head, without training counts, or for a group with no test
    rows. Tuned values are in `tuned`, and are attributes too, as in `result.lam`.

    Attributes:
        by_class: `[T, K, 2]`, the missed and the covered test rows of each class.
        by_size: `[T, K + 1, 2]`, the same for each set size from 0 to K, rows of unknown classes included.
        by_group: `[T, R, 2]`, the same for each of the `group_ids` `[R]`, if rows have groups.
        bands: Int64 `[K]`, each class's place among the `band_names`. They are the quantile's bands, or else six by
            the training counts.
    """

    alpha: float
    by_class: Tensor
    by_size: Tensor
    tuned: dict[str, Tensor]
    head: Tensor | None = None
    class_counts: Tensor | None = None
    by_group: Tensor | None = None
    group_ids: Tensor | None = None
    bands: Tensor | None = None
    band_names: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Tensor:
        tuned = vars(self).get("tuned", {})
        if name not in tuned:
            raise AttributeError(f"A TrialResult has no `{name}`. It has {', '.join([*FIELDS, *tuned])}.")
        return tuned[name]

    @property
    def coverage(self) -> Tensor:
        """Of all rows, so that those of unknown classes count as misses."""
        return functional.coverage(self.by_size[..., 1], self.by_size.sum(-1))

    @property
    def avg_size(self) -> Tensor:
        return (self.by_size.sum(-1) * self._sizes).sum(-1).float() / self._rows

    @property
    def median_size(self) -> Tensor:
        """The least size that at least half of the test rows' sets do not exceed."""
        return self._size_at(50)

    @property
    def p95_size(self) -> Tensor:
        """The least size that at least 95% of the test rows' sets do not exceed."""
        return self._size_at(95)

    @property
    def cov_gap(self) -> Tensor:
        return functional.cov_gap(*self._counts, self.alpha)

    @property
    def cov_gap_rms(self) -> Tensor:
        """Each trial's. Their mean is biased, so `summary` averages the squares before it takes the root."""
        return functional.cov_gap_rms(*self._counts, self.alpha)

    @property
    def cov_head(self) -> Tensor:
        return self._undefined if self.head is None else functional.group_coverage(*self._counts, self.head)

    @property
    def cov_tail(self) -> Tensor:
        return self._undefined if self.head is None else functional.group_coverage(*self._counts, ~self.head)

    @property
    def cov_gap_ht(self) -> Tensor:
        return self._undefined if self.head is None else functional.cov_gap_ht(*self._counts, self.head)

    @property
    def class_coverage(self) -> Tensor:
        """`[T, K]`, NaN for a class without test rows."""
        return functional.class_coverage(*self._counts)

    @property
    def band_coverage(self) -> Tensor:
        """`[T, B]`: the coverage in each band of classes, NaN for one without test rows."""
        if self.bands is None:
            raise ValueError("The predictor has no bands and no training counts. Pass `class_counts=` to `run_trials`.")
        return functional.band_coverage(*self._counts, self.bands, num_bands=len(self.band_names))

    @property
    def group_coverage(self) -> Tensor:
        """`[T, R]`: the coverage in each group of rows, NaN for one without test rows."""
        if self.by_group is None:
            raise ValueError("The rows had no groups. Pass `groups=` or `report_groups=` to `run_trials`.")
        return functional.class_coverage(self.by_group[..., 1], self.by_group.sum(-1))

    @property
    def mean_class_coverage(self) -> Tensor:
        return functional.mean_class_coverage(*self._counts)

    @property
    def under_cov_gap(self) -> Tensor:
        return functional.under_cov_gap(*self._counts, self.alpha)

    @property
    def under_covered_share(self) -> Tensor:
        """`share_under(0.5)`."""
        return self.share_under(0.5)

    def share_under(self, level: float) -> Tensor:
        """The share of the classes with test rows whose coverage is below `level`."""
        return functional.share_under(*self._counts, level)

    @property
    def cov_many(self) -> Tensor:
        """The coverage of classes with more than 100 training examples."""
        return self._shot(0)

    @property
    def cov_medium(self) -> Tensor:
        """The coverage of classes with 20 to 100 training examples."""
        return self._shot(1)

    @property
    def cov_few(self) -> Tensor:
        """The coverage of classes with fewer than 20 training examples."""
        return self._shot(2)

    @property
    def size_stratified_violation(self) -> Tensor:
        strata = self.by_size.new_zeros(len(self.by_size), len(functional.SIZE_EDGES) + 1, 2)
        strata.index_add_(1, functional.size_bins(self._sizes, functional.SIZE_EDGES), self.by_size)
        return functional.size_stratified_violation(strata[..., 1], strata.sum(-1), self.alpha)

    @property
    def empty_share(self) -> Tensor:
        return self.by_size[:, 0].sum(-1).float() / self._rows

    @property
    def singleton_share(self) -> Tensor:
        return self.by_size[:, 1].sum(-1).float() / self._rows

    def as_dict(self) -> dict[str, Tensor]:
        """Every `[T]` metric and tuned value, by name."""
        return {**{name: getattr(self, name) for name in FIELDS}, **self.tuned}

    def summary(self) -> dict[str, tuple[float, float]]:
        """The mean and sample standard deviation of each figure, over the trials that define it, if any do."""
        figures = {name: values.cpu().double() for name, values in self.as_dict().items()}
        found = {name: mean_and_std(values) for name, values in figures.items() if not values.isnan().all()}
        if "cov_gap_rms" in found:
            square = float(functional.squared_class_gap(*self._counts, self.alpha).nanmean())
            found["cov_gap_rms"] = 100 * math.sqrt(max(square, 0)), found["cov_gap_rms"][1]
        return found

    def __repr__(self) -> str:
        lines = [f"{len(self.by_size)} trials at alpha={self.alpha:g}, mean ± std"]
        for name, (mean, std) in self.summary().items():
            heading = FIELDS.get(name, name)
            scale, digits = (100 if heading.endswith("(%)") else 1), (".2f" if name in FIELDS else ".3f")
            digits = ".2g" if name not in FIELDS and 0 < mean < 0.001 else digits  # a tuned λ can be tiny
            lines.append(f"{heading:<26}{scale * mean:>8{digits}} ± {scale * std:{digits}}")
        if self.band_names not in ((), HEAD_AND_TAIL):
            for place in sorted(_worst(self.band_coverage, _BANDS_SHOWN)):
                lines.append(_coverage_line(self.band_names[place], self.band_coverage[:, place]))
        if self.group_ids is not None:
            for place in _worst(self.group_coverage, _GROUPS_SHOWN):
                lines.append(_coverage_line(f"Group {int(self.group_ids[place])}", self.group_coverage[:, place]))
        return "\n".join(lines)

    @property
    def _counts(self) -> tuple[Tensor, Tensor]:
        return self.by_class[..., 1], self.by_class.sum(-1)

    @property
    def _sizes(self) -> Tensor:
        return torch.arange(self.by_size.shape[1], device=self.by_size.device)

    @property
    def _rows(self) -> Tensor:
        return self.by_size.sum((1, 2)).float()

    @property
    def _undefined(self) -> Tensor:
        return torch.full_like(self._rows, math.nan)

    def _size_at(self, percentile: int) -> Tensor:
        up_to = self.by_size.sum(-1).cumsum(-1)  # [T, K + 1], the rows whose sets are at most so large
        rows = up_to[:, -1]
        sizes_too_small = (100 * up_to < percentile * rows[:, None]).sum(-1)
        return sizes_too_small.float().masked_fill(rows == 0, math.nan)

    def _shot(self, group: int) -> Tensor:
        if self.class_counts is None:
            return self._undefined
        return functional.shot_coverage(*self._counts, self.class_counts)[:, group]
