"""The metrics as pure functions of counts.

`total[..., k]` is the number of rows with label k, and `covered[..., k]` the number of those whose set holds
the label. Leading dimensions broadcast. Results are float32, and NaN where no row defines them. Coverages and
shares are fractions; gaps are percentage points. Nothing here synchronises with the host, unless it says so.
"""

from collections.abc import Sequence
from fractions import Fraction

import torch
from torch import Tensor

SIZE_EDGES = (1, 3, 10, 100)
"""The largest size in each stratum but the last: 0-1, 2-3, 4-10, 11-100, 101+ (Angelopoulos et al., 2021)."""


def coverage(covered: Tensor, total: Tensor) -> Tensor:
    """The share of all rows that are covered, `[...]`."""
    return covered.sum(-1).float() / total.sum(-1).float()


def class_coverage(covered: Tensor, total: Tensor) -> Tensor:
    """The coverage c_k of each class, `[..., K]`; NaN for a class without rows."""
    return covered.float() / total.float()


def group_coverage(covered: Tensor, total: Tensor, group: Tensor) -> Tensor:
    """The coverage of the rows whose label is in `group` (bool `[K]`), `[...]`."""
    group = group.to(covered.device)
    return coverage(covered * group, total * group)


def band_coverage(covered: Tensor, total: Tensor, bands: Tensor, *, num_bands: int | None = None) -> Tensor:
    """The coverage of the rows of each band of classes, `[..., B]`; NaN for a band without rows.

    Args:
        bands: Integer `[K]`: each class's band, from 0 to B − 1.
        num_bands: B. By default it is read from `bands`, which waits for their device.

    >>> band_coverage(torch.tensor([9, 1, 0]), torch.tensor([10, 1, 3]), torch.tensor([0, 1, 1]))
    tensor([0.9000, 0.2500])
    """
    if bands.shape != covered.shape[-1:]:
        raise ValueError(f"`bands` must have one entry for each of {covered.shape[-1]} classes, but has {len(bands)}.")
    num_bands = int(bands.max()) + 1 if num_bands is None else num_bands
    ordered, order = bands.to(covered.device, torch.long).sort()
    edges = torch.searchsorted(ordered, torch.arange(num_bands + 1, device=covered.device))

    def by_band(counts: Tensor) -> Tensor:  # from running sums, since MPS cannot add int64 by index
        running = torch.nn.functional.pad(counts.index_select(-1, order).cumsum(-1), (1, 0))
        return running.index_select(-1, edges).diff()

    return class_coverage(by_band(covered), by_band(total))


def cov_gap(covered: Tensor, total: Tensor, alpha: float) -> Tensor:
    """100 · mean |c_k − (1 − α)| over the classes that have rows, `[...]`.

    >>> round(cov_gap(torch.tensor([1, 1, 0]), torch.tensor([2, 1, 0]), 0.1).item(), 3)
    25.0
    """
    gaps = class_coverage(covered, total).sub_(1 - alpha).abs_().nan_to_num_(0)  # in place, since tuning has millions
    return 100 * (gaps.sum(-1) / (total > 0).sum(-1))


def squared_class_gap(covered: Tensor, total: Tensor, alpha: float) -> Tensor:
    """An unbiased estimate of the mean squared distance of the classes' true coverages from 1 − α, `[...]`.

    A class with n ≥ 2 rows gives (c − (1 − α))² − c(1 − c)/(n − 1). The mean can be negative.
    """
    c = class_coverage(covered, total)
    return _mean_over_seen((c - (1 - alpha)).square() - c * (1 - c) / (total - 1), total - 1)


def cov_gap_rms(covered: Tensor, total: Tensor, alpha: float) -> Tensor:
    """100 · the root of `squared_class_gap`, or 0 if that is negative, `[...]`: the class gap without sampling noise.

    >>> round(cov_gap_rms(torch.tensor([5, 1]), torch.tensor([10, 1]), 0.1).item(), 2)
    36.36
    """
    return 100 * squared_class_gap(covered, total, alpha).clamp(min=0).sqrt()


def cov_gap_ht(covered: Tensor, total: Tensor, head: Tensor) -> Tensor:
    """100 · |head coverage − tail coverage|, `[...]`, for `head` bool `[K]`."""
    return 100 * (group_coverage(covered, total, head) - group_coverage(covered, total, ~head)).abs()


def mean_class_coverage(covered: Tensor, total: Tensor) -> Tensor:
    """The mean of c_k over the classes that have rows, `[...]`."""
    return _mean_over_seen(class_coverage(covered, total), total)


def share_under(covered: Tensor, total: Tensor, level: float) -> Tensor:
    """Among the classes that have rows, the share with c_k strictly under `level`, `[...]`.

    The comparison is between integers, so neither 9/10 is under `0.9` nor 3/10 under `1 - 0.7`.
    """
    exact = Fraction(float(level)).limit_denominator(10**6)
    under = covered.long() * exact.denominator < total.long() * exact.numerator
    return _mean_over_seen(under.float(), total)


def under_cov_gap(covered: Tensor, total: Tensor, alpha: float) -> Tensor:
    """100 · mean max(1 − α − c_k, 0) over the classes that have rows, `[...]`."""
    return 100 * _mean_over_seen(((1 - alpha) - class_coverage(covered, total)).clamp(min=0), total)


def shot_coverage(
    covered: Tensor, total: Tensor, class_counts: Tensor, *, many: float = 100, few: float = 20
) -> Tensor:
    """The coverage of the rows of many-, medium- and few-shot classes, `[..., 3]`.

    A class is many-shot with more than `many` training examples and few-shot with fewer than `few`.
    """
    is_many, is_few = class_counts > many, class_counts < few
    groups = (is_many, ~(is_many | is_few), is_few)
    return torch.stack([group_coverage(covered, total, group) for group in groups], dim=-1)


def size_bins(sizes: Tensor, edges: Sequence[int]) -> Tensor:
    """The stratum of each set size, from 0 to `len(edges)`; `edges` are the strata's largest sizes.

    >>> size_bins(torch.tensor([0, 1, 2, 10, 11, 101]), SIZE_EDGES).tolist()
    [0, 0, 1, 2, 3, 4]
    """
    bins = torch.zeros_like(sizes, dtype=torch.long)
    for edge in edges:  # `bucketize` would copy the edges to the device at every call
        bins += sizes > edge
    return bins


def size_stratified_violation(covered: Tensor, total: Tensor, alpha: float) -> Tensor:
    """100 · max |c_s − (1 − α)| over the strata s that have rows, `[...]`. The counts are per stratum."""
    seen = total > 0
    gaps = torch.where(seen, (class_coverage(covered, total) - (1 - alpha)).abs(), 0)
    return torch.where(seen.any(-1), 100 * gaps.amax(-1), torch.nan)


def _mean_over_seen(values: Tensor, total: Tensor) -> Tensor:
    seen = total > 0
    return torch.where(seen, values, 0).sum(-1) / seen.sum(-1)
