"""The metrics as torchmetrics classes.

All take `update(sets, labels)` and the keywords `validate_args`, `ignore_index`, `unknown_index` and `class_dim`
of `SetMetric`. Below, C_i is the set of row i, y_i its label and c_k the coverage of class k. Means over classes
leave out those without rows.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tacp_torch.metrics import functional
from tacp_torch.metrics.counting import PerClassMetric, RowMeanMetric, SetMetric
from tacp_torch.ops.counting import is_covered
from tacp_torch.support.arguments import check_class_order, integer, per_class
from tacp_torch.support.inputs import as_tensor
from tacp_torch.support.rowwise import as_groups


class Coverage(RowMeanMetric):
    """The share of rows with y_i ∈ C_i.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> Coverage()(sets, labels)
    tensor(0.6667)
    """

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[None, Tensor]:
        return None, is_covered(sets, labels) & known


class GroupCoverage(SetMetric):
    """The coverage in each of `num_groups` groups of rows, such as sites, `[num_groups]`; NaN for one without rows.

    It takes `update(sets, labels, groups)`, with an integer from 0 for each row. In a `MetricCollection`, pass
    `groups=` by keyword.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> GroupCoverage(2)(sets, labels, torch.tensor([0, 1, 1]))
    tensor([1.0000, 0.5000])
    """

    plot_legend_name = "Group"

    def __init__(self, num_groups: int, **kwargs: Any) -> None:
        super().__init__("covered_by_group", integer("num_groups", num_groups, 1), **kwargs)
        self.num_groups = int(num_groups)

    def update(self, sets: Tensor, labels: Tensor, groups: Tensor) -> None:  # type: ignore[override]
        self._check_layout(sets, labels)
        flat = as_groups(groups, labels.shape, labels)
        if flat is None or (self.validate_args and ((flat < 0) | (flat >= self.num_groups)).any()):
            raise ValueError(
                f"`groups` must lie in 0 to {self.num_groups - 1}. Number them from 0, or raise `num_groups`."
            )
        self._count(sets, labels, flat.view(labels.shape))

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[None, Tensor]:
        return None, is_covered(sets, labels) & known

    def compute(self) -> Tensor:
        return functional.class_coverage(self.counts[0], self.counts[1])


class AvgSize(RowMeanMetric):
    """The mean of |C_i|.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> AvgSize()(sets, labels)
    tensor(1.)
    """

    higher_is_better = False
    plot_upper_bound = None

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[None, Tensor]:
        return None, sets.sum(-1)


class EmptyShare(RowMeanMetric):
    """The share of rows with |C_i| = 0.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> EmptyShare()(sets, labels)
    tensor(0.3333)
    """

    higher_is_better = False

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[None, Tensor]:
        return None, ~sets.any(-1)


class SingletonShare(RowMeanMetric):
    """The share of rows with |C_i| = 1.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> SingletonShare()(sets, labels)
    tensor(0.3333)
    """

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[None, Tensor]:
        return None, sets.sum(-1) == 1


class ClassCoverage(PerClassMetric):
    """Every c_k, `[K]`; NaN for a class without rows.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> ClassCoverage(2)(sets, labels)
    tensor([0.5000, 1.0000])
    """

    plot_legend_name = "Class"

    def compute(self) -> Tensor:
        return functional.class_coverage(self.counts[0], self.counts[1])


class MeanClassCoverage(PerClassMetric):
    """The mean of c_k, which weighs rare and frequent classes alike.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> MeanClassCoverage(2)(sets, labels)
    tensor(0.7500)
    """

    def compute(self) -> Tensor:
        return functional.mean_class_coverage(self.counts[0], self.counts[1])


class CovGap(PerClassMetric):
    """100 · mean |c_k − (1 − α)|, in percentage points.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> CovGap(2, 0.25)(sets, labels)
    tensor(25.)
    """

    higher_is_better = False
    plot_upper_bound = None

    def __init__(self, num_classes: int, alpha: float, **kwargs: Any) -> None:
        super().__init__(num_classes, **kwargs)
        self.alpha = _fraction("alpha", alpha)

    def compute(self) -> Tensor:
        return functional.cov_gap(self.counts[0], self.counts[1], self.alpha)


class CovGapRMS(CovGap):
    """The root mean square of the classes' true gaps from 1 − α, in percentage points, with sampling noise taken out.

    It is 100 · √mean((c_k − (1 − α))² − c_k(1 − c_k)/(n_k − 1)) over the classes with n_k ≥ 2 rows, or 0.

    >>> CovGapRMS(2, 0.25)(torch.ones(4, 2, dtype=torch.bool), torch.tensor([0, 0, 1, 1]))
    tensor(25.)
    """

    def compute(self) -> Tensor:
        return functional.cov_gap_rms(self.counts[0], self.counts[1], self.alpha)


class UnderCovGap(PerClassMetric):
    """100 · mean max(1 − α − c_k, 0), in percentage points: `CovGap` without the over-covered side.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> UnderCovGap(2, 0.25)(sets, labels)
    tensor(12.5000)
    """

    higher_is_better = False
    plot_upper_bound = None

    def __init__(self, num_classes: int, alpha: float, **kwargs: Any) -> None:
        super().__init__(num_classes, **kwargs)
        self.alpha = _fraction("alpha", alpha)

    def compute(self) -> Tensor:
        return functional.under_cov_gap(self.counts[0], self.counts[1], self.alpha)


class UnderCoveredShare(PerClassMetric):
    """The share of classes with c_k strictly under `level`.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> UnderCoveredShare(2, 0.9)(sets, labels)
    tensor(0.5000)
    """

    higher_is_better = False

    def __init__(self, num_classes: int, level: float, **kwargs: Any) -> None:
        super().__init__(num_classes, **kwargs)
        self.level = _fraction("level", level)

    def compute(self) -> Tensor:
        return functional.share_under(self.counts[0], self.counts[1], self.level)


class _HeadTailMetric(PerClassMetric):
    head: Tensor

    def __init__(self, head: Tensor | ArrayLike, **kwargs: Any) -> None:
        mask = _in_class_order("head", head)
        if mask.dtype != torch.bool or mask.ndim != 1:
            raise ValueError(
                f"`head` must be a bool mask [K], but got {mask.dtype} {list(mask.shape)}. "
                "`head_classes(class_counts)` gives one."
            )
        super().__init__(len(mask), **kwargs)
        self.register_buffer("head", mask.clone(), persistent=False)


class HeadCoverage(_HeadTailMetric):
    """The coverage of the rows whose label is in `head` (bool `[K]`).

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> HeadCoverage([True, False])(sets, labels)
    tensor(0.5000)
    """

    def compute(self) -> Tensor:
        return functional.group_coverage(self.counts[0], self.counts[1], self.head)


class TailCoverage(_HeadTailMetric):
    """The coverage of the rows whose label is not in `head` (bool `[K]`).

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> TailCoverage([True, False])(sets, labels)
    tensor(1.)
    """

    def compute(self) -> Tensor:
        return functional.group_coverage(self.counts[0], self.counts[1], ~self.head)


class CovGapHT(_HeadTailMetric):
    """100 · |head coverage − tail coverage|, in percentage points, for `head` bool `[K]`.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> CovGapHT([True, False])(sets, labels)
    tensor(50.)
    """

    higher_is_better = False
    plot_upper_bound = None

    def compute(self) -> Tensor:
        return functional.cov_gap_ht(self.counts[0], self.counts[1], self.head)


class BandCoverage(PerClassMetric):
    """The coverage of the rows of each band of classes, `[B]`; NaN for a band without rows.

    Args:
        bands: Integer `[K]`: each class's band, numbered from 0, as `frequency_bands` gives them.

    >>> sets, labels = torch.tensor([[1, 0, 0], [0, 0, 0], [0, 1, 1]]).bool(), torch.tensor([0, 1, 2])
    >>> BandCoverage([0, 1, 1])(sets, labels)
    tensor([1.0000, 0.5000])
    """

    plot_legend_name = "Band"
    bands: Tensor

    def __init__(self, bands: Tensor | ArrayLike, **kwargs: Any) -> None:
        numbers = _in_class_order("bands", bands)
        if numbers.ndim != 1 or not len(numbers) or numbers.is_floating_point() or numbers.dtype == torch.bool:
            raise ValueError(
                f"`bands` must be integers [K], one for each class, but got {numbers.dtype} {list(numbers.shape)}. "
                "`frequency_bands(class_counts)` gives them. For a bool head use `HeadCoverage` and `TailCoverage`."
            )
        numbers = numbers.to(torch.long, copy=True)
        if numbers.min() < 0:
            raise ValueError(f"`bands` must be numbered from 0, but holds {int(numbers.min())}.")
        super().__init__(len(numbers), **kwargs)
        self.register_buffer("bands", numbers, persistent=False)
        self.num_bands = int(numbers.max()) + 1

    def compute(self) -> Tensor:
        return functional.band_coverage(self.counts[0], self.counts[1], self.bands, num_bands=self.num_bands)


class ShotCoverage(PerClassMetric):
    """The coverage of the rows of many-, medium- and few-shot classes, `[3]`; NaN for a group without rows.

    A class is many-shot with more than `many` training examples and few-shot with fewer than `few`.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> ShotCoverage([500, 5])(sets, labels)
    tensor([0.5000,    nan, 1.0000])
    """

    plot_legend_name = "Training examples"
    class_counts: Tensor
    _entry_names = ("Many", "Medium", "Few")

    def __init__(self, class_counts: Tensor | ArrayLike, *, many: int = 100, few: int = 20, **kwargs: Any) -> None:
        counts = _in_class_order("class_counts", class_counts)
        if counts.ndim != 1 or (counts.long() != counts).any() or (counts.long() < 0).any():
            raise ValueError(
                f"`class_counts` must be [K] whole numbers of training examples, but got {counts}. "
                "Multiply frequencies by the size of the training set and round."
            )
        if hasattr(class_counts, "value_counts"):
            per_class("class_counts", class_counts)  # which warns if names are ordered by their counts
        if few > many:
            raise ValueError(f"`few` must be at most `many`, but got few={few} and many={many}.")
        super().__init__(len(counts), **kwargs)
        self.register_buffer("class_counts", counts.to(torch.long, copy=True), persistent=False)
        self.many, self.few = many, few

    def compute(self) -> Tensor:
        return functional.shot_coverage(self.counts[0], self.counts[1], self.class_counts, many=self.many, few=self.few)


class SizeStratifiedViolation(SetMetric):
    """100 · max |c_s − (1 − α)| over strata s of the set size, in percentage points.

    `edges` are the largest sizes of all strata but the last. The default gives 0-1, 2-3, 4-10, 11-100, 101+.

    >>> sets, labels = torch.tensor([[1, 0], [0, 0], [1, 1]]).bool(), torch.tensor([0, 0, 1])
    >>> SizeStratifiedViolation(0.25)(sets, labels)
    tensor(25.)
    """

    higher_is_better = False
    plot_upper_bound = None

    def __init__(self, alpha: float, *, edges: Sequence[int] = functional.SIZE_EDGES, **kwargs: Any) -> None:
        if any(int(edge) != edge for edge in edges) or any(a >= b for a, b in pairwise([-1, *edges])):
            raise ValueError(f"`edges` must be rising set sizes, such as (1, 3, 10), but got {edges}.")
        sizes = tuple(int(edge) for edge in edges)
        super().__init__("_".join(["covered_by_size", *map(str, sizes)]), len(sizes) + 1, **kwargs)
        self.alpha = _fraction("alpha", alpha)
        self.edges = sizes

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        return functional.size_bins(sets.sum(-1), self.edges), is_covered(sets, labels) & known

    def compute(self) -> Tensor:
        return functional.size_stratified_violation(self.counts[0], self.counts[1], self.alpha)


def _in_class_order(name: str, values: Any) -> Tensor:
    check_class_order(name, values)
    return as_tensor(name, values)


def _fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"`{name}` must lie strictly between 0 and 1, but got {value}. Write 10% as 0.1.")
    return float(value)
