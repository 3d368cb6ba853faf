"""What the torchmetrics classes share: checking a batch and adding it to integer counts."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from tacp_torch.metrics.plotting import plot_metric
from tacp_torch.ops.counting import is_covered
from tacp_torch.support.extras import require
from tacp_torch.support.inputs import check_special_labels

if TYPE_CHECKING:
    from torchmetrics import Metric
else:
    Metric = require("torchmetrics", "metrics").Metric


class SetMetric(Metric):
    """A metric of prediction sets whose state is a sum and a number of rows for each of `bins` bins.

    Args:
        counted: Says what `_tally` counts. Metrics with equal `counted` must tally alike.
        bins: The length of the state.
        validate_args: Check that labels are in range, which synchronises with the host.
        ignore_index: Rows with this label are left out.
        unknown_index: Rows with this label are of a class that the model lacks. They count as misses, and belong
            to no class.
        class_dim: The dimension of `sets` that runs over classes.
        **kwargs: Passed to `torchmetrics.Metric`.
    """

    __jit_unused_properties__: ClassVar[list[str]] = [*Metric.__jit_unused_properties__, "counts"]
    is_differentiable = False
    full_state_update = False
    higher_is_better = True  # of a coverage, as of torchmetrics' recall
    plot_lower_bound = 0.0
    plot_upper_bound: float | None = 1.0
    num_classes: int | None = None
    unknown_index: int | None = None  # for pickles that lack it
    _entry_names: tuple[str, ...] = ()

    def __init__(
        self,
        counted: str,
        bins: int,
        *,
        validate_args: bool = True,
        ignore_index: int | None = None,
        unknown_index: int | None = None,
        class_dim: int = -1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        for option, index in (("ignore_index", ignore_index), ("unknown_index", unknown_index)):
            if index is not None and not isinstance(index, int):
                raise TypeError(f"`{option}` must be one integer or None, but got {index!r}.")
        check_special_labels(ignore_index, unknown_index)
        self.validate_args = validate_args
        self.ignore_index = ignore_index
        self.unknown_index = unknown_index
        self.class_dim = class_dim
        # A MetricCollection updates only one of the metrics whose states have the same names and agree after
        # the first batch. So the name spells out everything that `update` depends on.
        name = f"{counted}_dim_{class_dim}_ignore_{ignore_index}_checks_{validate_args}"
        if unknown_index is not None:  # only then, since the name is also the key in stored state_dicts
            name += f"_unknown_{unknown_index}"
        self._state_name = name.replace("-", "minus")
        self.add_state(self._state_name, torch.zeros(2, bins, dtype=torch.long), dist_reduce_fx="sum")

    @property
    def counts(self) -> Tensor:
        """Int64 `[2, bins]`: the sums, then the numbers of rows."""
        return getattr(self, self._state_name)

    def update(self, sets: Tensor, labels: Tensor) -> None:
        """Add bool `sets` `[..., K]` and their integer `labels` `[...]`."""
        self._count(sets, labels, None)

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Any = None) -> tuple[Any, Any]:
        """Draw a result, or a list of results as steps, and return the figure and the axes.

        Args:
            val: From `compute` or `forward`. By default it is the result so far.
            ax: The matplotlib axes to draw on. By default they are new.
        """
        return plot_metric(self, self.compute() if val is None else val, ax, self._entry_names)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> torch.nn.Module:
        """Counts, masks and results move between devices, but no change of precision rounds them."""

        @functools.wraps(fn)  # torchmetrics tells `half()` from `set_dtype` by the function's name
        def keep_exact(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            exact = not tensor.is_floating_point() or tensor is self._computed
            return tensor.to(changed.device) if exact and changed.dtype != tensor.dtype else changed

        return super()._apply(keep_exact, exclude_state)

    def _count(self, sets: Tensor, labels: Tensor, groups: Tensor | None) -> None:
        self._check_layout(sets, labels)
        sets, labels = sets.movedim(self.class_dim, -1), labels.long()
        kept, known = _other_than(labels, self.ignore_index), _other_than(labels, self.unknown_index)
        labels = labels * (kept & known)
        if self.num_classes is not None:  # the bins are classes, and an unknown row is in none
            kept = kept & known
        if self.validate_args:
            _check_range(labels, sets.shape[-1])
        bins, values = self._tally(sets, labels, known)
        bins = bins if groups is None else groups * kept
        batch = torch.stack([(values * kept).long().flatten(), kept.long().flatten()])
        if bins is None:
            counts = self.counts + batch.sum(1, keepdim=True)
        else:
            added = torch.zeros_like(self.counts, dtype=torch.int32)  # MPS cannot add int64 by index
            counts = self.counts + added.index_add(1, bins.flatten(), batch.int())
        setattr(self, self._state_name, counts)  # not in place: the state may come from inference mode

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[Tensor | None, Tensor]:
        """Each row's bin (None if there is one bin), and what the row adds to it. A label counts only if `known`."""
        raise NotImplementedError

    def _check_layout(self, sets: Tensor, labels: Tensor) -> None:
        for name, value in (("sets", sets), ("labels", labels)):
            if not isinstance(value, Tensor):
                raise TypeError(f"`{name}` must be a tensor, but got {type(value).__name__}. Use `torch.as_tensor`.")
        if sets.dtype != torch.bool:
            raise TypeError(
                f"`sets` must be bool, but got {sets.dtype}. Pass `predictor(logits)` rather than logits, "
                "or `sets.bool()` for a mask of 0 and 1."
            )
        if labels.is_floating_point():
            raise TypeError(f"`labels` must be class indices, but got {labels.dtype}. Pass `labels.long()`.")
        shape = list(sets.shape)
        if not -len(shape) <= self.class_dim < len(shape):
            raise ValueError(f"`class_dim` is {self.class_dim}, which `sets` of shape {shape} does not have.")
        classes = shape.pop(self.class_dim)
        if list(labels.shape) != shape:
            raise ValueError(
                f"`labels` must have shape {shape} to match `sets` {list(sets.shape)}, but got "
                f"{list(labels.shape)}. Use `argmax` on one-hot labels, or set `class_dim` to the class axis."
            )
        if self.num_classes not in (None, classes):
            raise ValueError(
                f"`sets` has {classes} classes, but {type(self).__name__} was built for {self.num_classes}. "
                "Build it for the model's classes, or set `class_dim`."
            )
        if sets.device != labels.device or sets.device != self.counts.device:
            raise ValueError(
                f"`sets` is on {sets.device}, `labels` on {labels.device} and {type(self).__name__} on "
                f"{self.counts.device}. Move them to one device with `.to(device)`."
            )


class PerClassMetric(SetMetric):
    """A metric of per-class coverage counts. All of them share one update in a `MetricCollection`."""

    def __init__(self, num_classes: int, **kwargs: Any) -> None:
        if not hasattr(num_classes, "__index__") or num_classes < 1:
            raise ValueError(f"`num_classes` must be a positive integer, but got {num_classes!r}.")
        super().__init__("covered_by_class", int(num_classes), **kwargs)
        self.num_classes = int(num_classes)

    def _tally(self, sets: Tensor, labels: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        return labels, is_covered(sets, labels)


class RowMeanMetric(SetMetric):
    """The mean over rows of an integer that each subclass defines."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(f"sum_for_{type(self).__name__}", 1, **kwargs)

    def compute(self) -> Tensor:
        return self.counts[0, 0].float() / self.counts[1, 0].float()


def _other_than(labels: Tensor, index: int | None) -> Tensor:
    return torch.ones_like(labels, dtype=torch.bool) if index is None else labels != index


def _check_range(labels: Tensor, classes: int) -> None:
    outside = (labels < 0) | (labels >= classes)
    if outside.any():
        raise ValueError(
            f"`labels` must lie in 0 to {classes - 1}, but got {int(labels[outside][0])}. "
            "Number classes from 0. Set `ignore_index` if this label marks rows to skip, or `unknown_index` if it "
            "marks classes that the model lacks."
        )
