"""Calibrated probabilities on a long tail: a slope and an offset for each class, from seven fitted numbers."""

import math
from typing import Any

import torch
from torch import Tensor

from tacp_torch.ops.placement import constant, full_precision, may_read
from tacp_torch.support.arguments import PerClass, integer, per_class
from tacp_torch.support.inputs import as_labelled_rows, as_tensor, look_like_probs, working_dtype
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.part import Part
from tacp_torch.support.warning import warn

_FLOOR = -60.0  # how far a scaled logit may lie below its row's largest
_OCTAVES = 20  # the scale is sought from 2⁻²⁰ to 2²⁰
_MOST_EVENING = 10.0  # the limit on e
_RIDGE = 2.5
_NEWTON_STEPS = 15  # a GPU takes them all, since a test of convergence would wait for it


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
        self._log_counts = [math.log(max(count, least) / least) for count in counts]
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
        values are checked on the CPU only.
        """
        logits, labels, _ = as_labelled_rows(logits, labels, -1, self.num_classes)
        if may_read(logits, may_wait=False):
            _check_rows(logits, labels)
        self._store(self.fitted_on(logits, labels))
        return self

    @torch.no_grad()
    def fitted_on(self, logits: Tensor, labels: Tensor) -> Tensor:
        """The coefficients `[3, K]` that `fit` would store. The module stays as it is, and no value is checked.

        They are on the device of `logits`, in float32, or in float64 if the logits are.
        """
        logits, labels, _ = as_labelled_rows(logits, labels, -1, self.num_classes)
        if not len(labels):
            raise ValueError("`logits` has no rows to fit the scaling on. Give it a few hundred labelled rows.")
        logits = logits.to(working_dtype(logits))
        with full_precision(logits):
            return _fit(logits, labels, constant(self._log_counts, logits))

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
    if not _usable_rows(logits, labels).any():
        raise ValueError(
            "`logits` has no rows to fit the scaling on. A row needs a label of 0 or more, a finite logit for that "
            "label, and no NaN."
        )
    if look_like_probs(logits):
        cause = Message("Every row of ", Argument("logits"), " is non-negative and sums to 1.")
        warn(cause, "If they are probabilities, give ClassScaling their `.log()`.", kind="probabilities")


def _usable_rows(logits: Tensor, labels: Tensor) -> Tensor:
    """Bool `[N]`: the rows that have a softmax, and a label to which it gives a chance."""
    in_range = labels.clamp(0, logits.shape[-1] - 1)
    true_logits = logits.gather(-1, in_range[:, None])[:, 0]
    return (labels == in_range) & true_logits.isfinite() & logits.amax(-1).isfinite()


def _centre(gaps: Tensor, floor: Tensor | float, allowed: Tensor) -> Tensor:
    """`gaps` `[..., K]`, floored, less their mean over the `allowed` labels."""
    floored = torch.where(gaps < floor, floor, gaps)  # unlike a maximum, this keeps a NaN in every runtime
    return floored - _mean(floored, allowed, -1)


def _mean(values: Tensor, counted: Tensor, dim: int) -> Tensor:
    """The mean of the `counted` values along `dim`, which is kept. It is 0 where none is counted."""
    count = counted.to(values.dtype).sum(dim, keepdim=True)
    return torch.where(counted, values, 0).sum(dim, keepdim=True) / count.clamp(min=1)


def _fit(logits: Tensor, labels: Tensor, log_counts: Tensor) -> Tensor:
    """The three steps of `ClassScaling` on `logits` `[N, K]`, as coefficients `[3, K]`."""
    usable = _usable_rows(logits, labels)[:, None]
    allowed = usable & (logits != -math.inf)
    gaps = torch.where(allowed, logits - logits.amax(-1, keepdim=True), 0)
    loss = _LogLoss(logits.where(usable, 0), labels, allowed)

    scale = _fit_scale(gaps, loss)
    c = _centre(scale * gaps, _FLOOR, allowed)
    slopes, offsets = _features(c, loss.log_probs(c), allowed, log_counts)
    w = _fit_weights(c, slopes, offsets, loss, _RIDGE)
    return torch.stack([(_FLOOR / scale).expand_as(log_counts), scale * (w @ slopes), w @ offsets])


class _LogLoss:
    """The summed log loss of the fitting rows, as a function of their new logits `[N, K]`."""

    def __init__(self, logits: Tensor, labels: Tensor, allowed: Tensor) -> None:
        classes = torch.arange(logits.shape[-1], device=logits.device)
        first = classes == logits.argmax(-1, keepdim=True)
        second = classes == logits.masked_fill(first, -math.inf).argmax(-1, keepdim=True)
        rows = allowed.any(-1).to(logits.dtype).sum().clamp(min=1)
        self.targets = allowed * (second / rows + (classes == labels[:, None]))  # [N, K], what each label counts
        self.masked = logits == -math.inf

    def log_probs(self, logits: Tensor) -> Tensor:
        return logits.masked_fill(self.masked, -math.inf).log_softmax(-1)

    def __call__(self, logits: Tensor) -> Tensor:
        return -(self.targets * self.log_probs(logits).masked_fill(self.masked, 0)).sum()


def _fit_scale(gaps: Tensor, loss: _LogLoss) -> Tensor:
    """The best power of 2, refined by Newton's method. Alone, that would crawl where the softmax is saturated."""
    losses = [loss((2.0**octave * gaps).clamp(min=_FLOOR)) for octave in range(-_OCTAVES, _OCTAVES + 1)]
    rough = 2.0 ** (torch.stack(losses).argmin() - _OCTAVES).to(gaps.dtype)
    ones = torch.ones_like(gaps[:1])
    factor = _fit_weights((rough * gaps).clamp(min=_FLOOR), ones, torch.zeros_like(ones), loss, ridge=0)
    return rough * factor[0].clamp(0.5, 2)  # it is negative for a model that is worse than chance


def _features(c: Tensor, log_probs: Tensor, allowed: Tensor, log_counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each of the six features is a slope times c, plus an offset. These are the slopes and offsets, `[6, K]` each.

    A class that is masked in every row has the average m, g and e.
    """
    seen = allowed.any(0)
    m = _mean(c, allowed, 0)[0]
    d = _mean((c - m).square(), allowed, 0)[0].sqrt()
    g = _mean(log_probs.exp(), allowed, 0)[0].log()
    g = g.where(seen, _mean(g, seen, 0))

    has_spread = allowed.sum(0) > 1
    mean_d = _mean(d, has_spread, 0)
    varies = mean_d > 1e-4  # below this, d is the rounding of equal rows
    e = torch.where(has_spread & varies, mean_d / d, 1).clamp(max=_MOST_EVENING)

    r = log_counts - _mean(log_counts, seen, 0)
    r = r / _mean(r.square(), seen, 0).sqrt().clamp(min=1e-2)  # equal counts give 0

    zero, one = torch.zeros_like(m), torch.ones_like(m)
    return torch.stack([one, zero, zero, zero, e, r]), torch.stack([zero, r, m, g, -m * e, -m * r])


def _fit_weights(c: Tensor, slopes: Tensor, offsets: Tensor, loss: _LogLoss, ridge: float) -> Tensor:
    """The w `[F]` with the least loss of w · (`slopes` · c + `offsets`), plus `ridge` · |w − (1, 0, …)|²."""
    identity = torch.eye(len(slopes), dtype=c.dtype, device=c.device)
    start = identity[0]

    def logits_at(w: Tensor) -> Tensor:
        return torch.addcmul(w @ offsets, w @ slopes, c)

    w, least, reach = start, loss(logits_at(start)), c.new_ones(())
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = _derivatives(c, slopes, offsets, loss.log_probs(logits_at(w)).exp(), loss.targets)
        step = torch.linalg.solve_ex(hessian + 2 * ridge * identity, gradient + 2 * ridge * (w - start)).result
        tried = w - reach * step
        value = loss(logits_at(tried)) + ridge * (tried - start).square().sum()
        better = value <= least * (1 + 100 * torch.finfo(c.dtype).eps)  # false for the NaN of a singular Hessian
        w, least = tried.where(better, w), value.where(better, least)
        reach = torch.where(better, 2 * reach, reach / 4).clamp(max=1)
        if may_read(step, may_wait=False) and step.square().sum() < torch.finfo(c.dtype).eps:
            break
    return w


def _derivatives(c: Tensor, slopes: Tensor, offsets: Tensor, probs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The log loss's gradient `[F]` and Hessian `[F, F]` in w, without ever forming the features `[N, K, F]`."""
    weights = targets.sum(-1, keepdim=True)  # [N, 1]
    expected = weights * probs
    errors = expected - targets
    gradient = slopes @ (errors * c).sum(0) + offsets @ errors.sum(0)

    # The Hessian is the features' covariance under each row's probabilities, summed over the rows.
    means = (probs * c) @ slopes.T + probs @ offsets.T  # [N, F]
    expected_c = expected * c
    mixed = (slopes * expected_c.sum(0)) @ offsets.T
    squares = (slopes * (expected_c * c).sum(0)) @ slopes.T + (offsets * expected.sum(0)) @ offsets.T
    return gradient, squares + mixed + mixed.T - means.T @ (weights * means)
