"""Calibrated probabilities on a long tail: a slope and an offset for each class, from seven fitted numbers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.ops.placement import constant, full_precision, may_read
from tacp_torch.scaling.fitting import fit_coefficients, usable_rows
from tacp_torch.support.arguments import PerClass, integer, per_class
from tacp_torch.support.headings import Names, check_one_order, headings_of, names_among
from tacp_torch.support.inputs import as_labelled_rows, as_tensor, look_like_probs, working_dtype
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.part import Part, indexes_given, note_index
from tacp_torch.support.warning import warn


class ClassScaling(Part):
    """Turn logits into better logits, slope_y · c + offset_y, whose softmax is a calibrated probability.

    It is to a long tail what temperature scaling is to balanced classes. Vector scaling would fit 2K numbers, and
    this fits seven, so classes without a fitting row are corrected too.

    1. A row's logits less their largest are multiplied by one scale, fitted by log loss, and floored at −60.
       c is the result less its mean.
    2. Over the fitting rows, m_y and d_y are the mean and standard deviation of c_y, and g_y is the log of the mean
       probability of y. e_y is the mean of d over d_y, at most 10. r_y is the log count, standardised over classes.
    3. The new logit is w · (c, r, m, g, (c − m)·e, (c − m)·r), where w minimises the summed log loss plus
       2.5 · |w − (1, 0, 0, 0, 0, 0)|².

    In the log loss, each of the N rows also counts 1/N for the model's second choice. This keeps the scale finite
    when the model gets every fitting row right. A logit of −∞ stays −∞ and is left out of every mean.

    Conformal coverage is exact only if the calibration rows are not among the fitting rows.

    Args:
        class_counts: `[K]`, the training set's counts or frequencies. A count of 0 is read as the least other one.
        rows: How many of its calibration rows a predictor sets aside for the fit. `fit` uses all that it is given.

    Attributes:
        coefficients: `[3, K]`, all that is fitted: the floor, slope and offset for logits at the model's own scale.
            It is empty before `fit`.

    A model that is right three times in four, but claims to be certain:

    >>> logits = torch.tensor([[20.0, 0.0], [0.0, 20.0]]).repeat_interleave(200, 0)
    >>> labels = torch.tensor([0] * 150 + [1] * 50 + [0] * 50 + [1] * 150)
    >>> ClassScaling([500, 500]).fit(logits, labels)(logits[0]).softmax(-1).round(decimals=2)
    tensor([0.7500, 0.2500])
    """

    coefficients: Tensor

    def __init__(self, class_counts: PerClass, *, rows: int = 400) -> None:
        super().__init__()
        counts = per_class("class_counts", class_counts)
        least = counts[counts > 0].min()
        self._log_counts = np.log(counts.clip(min=least) / least).tolist()
        self.class_counts, self.num_classes = tuple(counts.tolist()), len(counts)
        self.rows = integer("rows", rows, 1)
        self.register_buffer("coefficients", torch.empty(0))

    @property
    def is_fitted(self) -> bool:
        """Whether it has coefficients, from `fit` or from a `state_dict`."""
        return self.coefficients.numel() > 0

    def fit(self, logits: Tensor, labels: Tensor) -> "ClassScaling":
        """Fit to `logits` `[..., K]` and `labels` `[...]` of rows that the model was not trained on, and return self.

        Rows with a negative label, a NaN or a masked true label are left out. It never waits for the device, so
        values are checked on the CPU only. It keeps to `memory_budget`, but needs room for about 50 numbers per class.
        """
        headings = _checked_headings(self, logits)
        logits, labels, _ = as_labelled_rows(logits, labels, -1, self.num_classes)
        if may_read(logits, may_wait=False):
            _check_rows(logits, labels)
        self._store(self.fitted_on(logits, labels))
        note_index(self, "the rows that fitted the scaling", headings)
        return self

    @torch.no_grad()
    def fitted_on(self, logits: Tensor, labels: Tensor) -> Tensor:
        """The coefficients `[3, K]` that `fit` would store. The module stays as it is, and no value is checked.

        They are on the device of `logits`, in float32, or in float64 if the logits are.
        """
        logits, labels, _ = as_labelled_rows(logits, labels, -1, self.num_classes)
        if not len(labels):
            raise ValueError("`logits` has no rows to fit the scaling on. Give it a few hundred labelled rows.")
        with full_precision(logits):
            return fit_coefficients(logits, labels, constant(self._log_counts, logits, working_dtype(logits)))

    @staticmethod
    def rescale(logits: Tensor, coefficients: Tensor) -> Tensor:
        """Apply `coefficients` `[3, K]` to `logits` `[..., K]`. The result is float32, or float64 if they are."""
        logits = logits.to(working_dtype(logits))
        total = logits.detach().sum(-1, keepdim=True).relu()  # NaN or +∞ if a logit is
        return rescaled(logits, *coefficients.to(logits).unbind()) + (total - total)

    def forward(self, logits: Tensor) -> Tensor:
        """The new logits `[..., K]`. Each row depends on that row alone, and one with a NaN or +∞ comes out NaN."""
        if not self.is_fitted:
            raise RuntimeError("This ClassScaling is not fitted. Call `fit(logits, labels)` on held-out rows first.")
        if not isinstance(logits, Tensor):
            _checked_headings(self, logits)
            logits = as_tensor("logits", logits)
        if logits.ndim == 0 or logits.shape[-1] != self.num_classes:
            raise ValueError(
                f"`logits` must have shape [..., {self.num_classes}] to match `class_counts`, but have "
                f"{list(logits.shape)}. If the classes are in another dimension, move it last with `movedim`."
            )
        return self.rescale(logits, self.coefficients)

    def _store(self, coefficients: Tensor) -> None:
        with torch.inference_mode(False):  # autograd could not pass through a tensor from inference mode
            self.coefficients = coefficients.detach().clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Take the saved shape and precision. Torch then copies the values, or reports a shape that is not ours."""
        saved = state_dict.get(prefix + "coefficients")
        if isinstance(saved, Tensor) and saved.shape in ((0,), (3, self.num_classes)):
            self._store(torch.empty_like(saved, device=self.coefficients.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"coefficients": self.coefficients}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "coefficients"})
        self._store(state["coefficients"])


def _checked_headings(scaling: ClassScaling, logits: Any) -> Names:
    headings = names_among(headings_of(logits))
    check_one_order({**indexes_given(scaling), "`logits`": headings})
    return headings


def rescaled(logits: Tensor, floor: Tensor, slope: Tensor, offset: Tensor) -> Tensor:
    """Scale rows that have a softmax, by coefficients `[K]` in the precision and on the device of `logits`.

    A masked label is carried as NaN, which keeps it out of the mean. That is several times quicker than a bool mask.
    """
    gaps = logits - logits.amax(-1, keepdim=True)
    marks = gaps - gaps  # 0, or NaN for a masked label
    floored = gaps.clamp_min_(floor).add_(marks)
    counted = marks.add_(1).nan_to_num_()
    mean = floored.nan_to_num().sum(-1, keepdim=True) / counted.sum(-1, keepdim=True)
    return floored.sub(mean).mul_(slope).add_(offset).nan_to_num_(-math.inf, math.inf, -math.inf)


def _check_rows(logits: Tensor, labels: Tensor) -> None:
    classes = logits.shape[-1]
    if (labels >= classes).any():
        raise ValueError(
            f"`labels` must be below {classes}, but one is {int(labels.max())}. Number the classes from 0, and give "
            "rows to skip a negative label."
        )
    if not usable_rows(logits, labels).any():
        raise ValueError(
            "`logits` has no rows to fit the scaling on. A row needs a label of 0 or more, a finite logit for that "
            "label, and no NaN."
        )
    if look_like_probs(logits):
        cause = Message("Every row of ", Argument("logits"), " is non-negative and sums to 1.")
        warn(cause, "If they are probabilities, give ClassScaling their `.log()`.", kind="probabilities")
