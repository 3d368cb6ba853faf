"""Checks of logits, labels, draws and masks, made once at the edge of a call.

Shapes and types are always checked. Functions named `check_*` read values, and so wait for the device.
A `prefix` is for a caller whose arguments are called `cal_logits`, say, so that errors name the one at fault.
"""

import math
import warnings
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.support.arguments import check_class_order, integer
from tacp_torch.support.messages import Action, Argument, ConformalError, Message
from tacp_torch.support.warning import warn

_TWO_COLUMNS = (
    "A binary model with one output z needs two columns: `torch.stack([torch.zeros_like(z), z], -1)` for "
    "logits z of shape [N], or `torch.stack([1 - z, z], -1)` for probabilities."
)
_SUM_TOLERANCE = 0.05  # loose enough for probabilities in bfloat16, or printed with few decimals
_FEWEST_ENTRIES = 6  # fewer logits can look like probabilities by chance


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach() if value.requires_grad else value
    try:
        if not hasattr(value, "__array__"):
            return torch.as_tensor(value)
        array = np.asarray(value)
        if min(array.strides, default=0) < 0 or not array.dtype.isnative:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        with warnings.catch_warnings():  # about read-only arrays, such as a mapped file: nothing here writes
            warnings.simplefilter("ignore", UserWarning)
            return torch.from_numpy(array)
    except (TypeError, ValueError, RuntimeError):
        if (text := _first_text(value)) is not None:
            raise TypeError(
                f"`{name}` must be numbers, but holds strings such as {text!r:.40}. Encode each as its place among "
                "the model's classes: `[list(class_names).index(name) for name in labels]`."
            ) from None
        hint = _hint(name, value)
        raise TypeError(f"`{name}` must be a tensor of numbers, but got {type(value).__name__}.{hint}") from None


def _hint(name: str, value: Any) -> str:
    """How to make one tensor of a model's output, or of a loop's."""
    if hasattr(value, "logits"):
        return " Pass its `.logits`."
    if not isinstance(value, list | tuple) or not value or not getattr(value[0], "ndim", 0):
        return ""
    if isinstance(value, tuple) and name.endswith("logits"):
        return f" If it holds a model's outputs, pass the one that is the logits, usually `{name}[0]`."
    join = "torch.cat" if isinstance(value[0], Tensor) else "np.concatenate"
    shape = "-1, batch.shape[-1]" if name.endswith("logits") else "-1"
    return (
        " If it holds batches, as under Hugging Face's `eval_do_concat_batches=False`, join their rows: "
        f"`{join}([batch.reshape({shape}) for batch in {name}])`."
    )


def _first_text(value: Any) -> str | bytes | None:
    items = np.asarray(value).ravel()[:100].tolist() if hasattr(value, "__array__") else value
    texts = (item for item in items if isinstance(item, str | bytes)) if isinstance(items, list | tuple) else iter(())
    return next(texts, None)


def working_dtype(logits: Tensor) -> torch.dtype:
    return torch.float64 if logits.dtype == torch.float64 else torch.float32


def as_rows(logits: Tensor, class_dim: int, num_classes: int | None, prefix: str = "") -> tuple[Tensor, torch.Size]:
    """`logits` as `[N, K]`, and the shape that N stands for."""
    shape = logits.shape
    if not -len(shape) <= class_dim < len(shape):
        raise ValueError(f"`{prefix}logits` of shape {list(shape)} have no dimension `class_dim={class_dim}`.")
    found = shape[class_dim]
    if found < 2 or (num_classes is not None and found != num_classes):
        binary = found == 1 or (logits.ndim == 1 and num_classes == 2)
        remedy = "Check that the model, `class_counts` and calibration share their classes, or set `class_dim`."
        raise ValueError(
            f"`{prefix}logits` of shape {list(shape)} have {found} classes in dimension {class_dim}, but "
            f"{num_classes or 'at least 2'} are expected. {_TWO_COLUMNS if binary else remedy}"
        )
    if class_dim != -1:
        logits = logits.movedim(class_dim, -1)
        shape = logits.shape
    return logits if len(shape) == 2 else logits.reshape(-1, found), shape[:-1]


def as_labelled_rows(
    logits: Any, labels: Any, class_dim: int, num_classes: int | None, prefix: str = ""
) -> tuple[Tensor, Tensor, torch.Size]:
    """`logits` as `[N, K]`, `labels` as int64 `[N]` on their device, and the shape that N stands for."""
    logits, labels = as_tensor(f"{prefix}logits", logits), as_tensor(f"{prefix}labels", labels)
    if _are_predictions(logits, labels):
        raise ValueError(
            f"`{prefix}logits` of shape {list(logits.shape)} hold one whole number for each label, so they seem to be "
            "predicted classes. Sets need a score for every class: pass the model's outputs before any argmax. In "
            "Hugging Face's `Trainer`, `preprocess_logits_for_metrics` often takes one, so set that to None."
        )
    if logits.ndim == 1:
        raise ValueError(f"`{prefix}logits` must be [N, K], but have shape {list(logits.shape)}. {_TWO_COLUMNS}")
    values, lead = as_rows(logits, class_dim, num_classes, prefix)
    if labels.shape != lead:
        remedy = "Give one label per row, or set `class_dim` if classes are not last."
        if labels.shape == logits.shape:
            remedy = f"For one-hot labels pass `{prefix}labels.argmax({class_dim})`."
            if ((labels == 1).sum(class_dim) > 1).any():
                remedy = "Some rows have several labels, and multi-label classification is not supported."
        elif labels.shape == (*lead, 1):
            remedy = f"Pass `{prefix}labels.squeeze(-1)`."
        raise ValueError(
            f"`{prefix}labels` must have shape {list(lead)} to match `{prefix}logits` {list(logits.shape)}, but have "
            f"{list(labels.shape)}. {remedy}"
        )
    if labels.is_floating_point() and labels.numel():
        raise TypeError(
            f"`{prefix}labels` must be class indices, but are {labels.dtype}. Pass `{prefix}labels.long()`."
        )
    return values, labels.reshape(-1).to(values.device, torch.long), lead


def _are_predictions(logits: Tensor, labels: Tensor) -> bool:
    """Whether `logits` are an argmax. Values are read only if the shapes are wrong already."""
    if logits.numel() != labels.numel() or not logits.numel():
        return False
    if labels.ndim > 1 and labels.shape[-1] > 1:
        one_hot = (labels >= 0).all() and (labels.sum(-1) == 1).all()
        if one_hot or labels.is_floating_point():  # such labels have an error of their own
            return False
    return bool((logits == logits.long()).all())


def as_true_scores(
    scores: Any, labels: Any, ranks: Any, num_classes: int | None, built_for: int | None
) -> tuple[Tensor, Tensor, Tensor, int]:
    """The arguments of a quantile's call as `[N]` each, and K."""
    scores, labels = as_tensor("scores", scores), as_tensor("labels", labels)
    ranks = torch.ones_like(scores) if ranks is None else as_tensor("ranks", ranks)
    if scores.ndim != 1 or not len(scores) or labels.shape != scores.shape or ranks.shape != scores.shape:
        raise ValueError(
            f"`scores`, `labels` and `ranks` must each be [N] with N ≥ 1, but `scores` is {list(scores.shape)} and "
            f"`labels` {list(labels.shape)}. Take the true labels' scores: `scores.gather(1, labels[:, None])[:, 0]`."
        )
    if labels.is_floating_point():
        raise TypeError(f"`labels` must be class indices, but are {labels.dtype}. Pass `labels.long()`.")
    if None not in (num_classes, built_for) and num_classes != built_for:
        raise ValueError(f"`num_classes` is {num_classes}, but the quantile was built for {built_for}. Leave it out.")
    classes = built_for or (int(labels.max()) + 1 if num_classes is None else integer("num_classes", num_classes, 1))
    scores = scores.to(working_dtype(scores)).nan_to_num(math.inf, math.inf, -math.inf)
    return scores, labels.to(scores.device, torch.long), ranks.to(scores), classes


def check_special_labels(ignore_index: int | None, unknown_index: int | None) -> None:
    if isinstance(ignore_index, Integral) and ignore_index == unknown_index:
        cause = Message(
            "`ignore_index` and ",
            Argument("unknown_index"),
            f" are both {ignore_index}, but a row is either left out or a miss.",
        )
        remedy = "Give the two kinds of row different labels, or drop `ignore_index`."
        raise ConformalError(cause, remedy, kind="unknown-is-ignored")


def check_unknown_index(unknown_index: int, num_classes: int) -> None:
    if 0 <= unknown_index < num_classes:
        cause = Message(Argument("unknown_index", unknown_index), f" is one of the model's {num_classes} classes.")
        remedy = "Give the rows of classes that it lacks another label, such as -1."
        raise ConformalError(cause, remedy, kind="unknown-is-a-class")


def labelled_rows(labels: Tensor, ignore_index: int | None) -> Tensor | slice:
    """An index of the `labels` `[N]` that are not `ignore_index`. Given one, this waits for the device."""
    if isinstance(ignore_index, bool) or not isinstance(ignore_index, Integral | None):
        raise TypeError(f"`ignore_index` must be one integer or None, but got {ignore_index!r}.")
    return slice(None) if ignore_index is None else (labels != ignore_index).nonzero()[:, 0]


def as_draws(u: Any, lead: torch.Size, like: Tensor, dtype: torch.dtype, validate: bool) -> Tensor:
    """`u`, one number or one for each example, as `[N]`."""
    u = torch.full((), u, dtype=dtype, device=like.device) if isinstance(u, float) else as_tensor("u", u)
    if u.ndim and u.shape != lead:
        raise ValueError(f"`u` must have one draw per example, shape {list(lead)}, but has {list(u.shape)}.")
    if validate:
        check_draws(u)
    return u.to(like.device, dtype).expand(lead).reshape(-1)


def check_draws(u: Tensor | None) -> None:
    if u is not None and (outside := ~((u >= 0) & (u <= 1))).any():
        raise ValueError(f"`u` must lie in [0, 1], but holds {u[outside][0].item()}. Use `torch.rand`.")


def as_mask(name: str, mask: Any, lead: torch.Size, device: torch.device) -> Tensor:
    """Bool `[T, *lead]`, or `lead` for one trial, as `[T, N]`."""
    mask = as_tensor(name, mask)
    if mask.dtype != torch.bool:
        raise TypeError(
            f"`{name}` must be bool, true for calibration rows, but is {mask.dtype}. `random_splits` makes one."
        )
    if mask.shape != lead and (mask.shape[1:] != lead or not len(mask)):
        raise ValueError(
            f"`{name}` must have shape [T, {', '.join(map(str, lead))}], with a row for each of T ≥ 1 trials, "
            f"but has {list(mask.shape)}. `random_splits(len(labels))` makes one."
        )
    return mask.reshape(-1, lead.numel()).to(device).contiguous()


def as_head(head: Any, num_classes: int | None) -> Tensor:
    """Bool `[K]`."""
    check_class_order("head", head, may_skip=True)
    head = as_tensor("head", head)
    if head.dtype != torch.bool or head.ndim != 1 or num_classes not in (None, len(head)):
        raise ValueError(
            f"`head` must be bool [{num_classes or 'K'}], but is {head.dtype} {list(head.shape)}. "
            "`head_classes(class_counts)` makes one."
        )
    return head


def check_trials_have(name: str, mask: Tensor, kind: str) -> None:
    empty = mask.view(torch.uint8).amax(-1) == 0
    if empty.any():
        raise ValueError(f"`{name}` gives trial {int(empty.nonzero()[0])} no {kind} rows. Every trial needs some.")


def cited(row: int, numbers: Tensor | None) -> int:
    """The number by which the caller knows a row, if others were left out or came before."""
    return row if numbers is None else int(numbers[row])


def check_labels(
    labels: Tensor, num_classes: int, numbers: Tensor | None = None, prefix: str = "", taker: str = "predictor"
) -> None:
    outside = (labels < 0) | (labels >= num_classes)
    if outside.any():
        row = int(outside.nonzero()[0])
        label = int(labels[row])
        remedy = f"Number the classes from 0. If that label marks rows to skip, pass `ignore_index={label}`."
        if labels.min() >= 1 and labels.max() == num_classes:
            remedy = f"They seem to be numbered from 1. If so, number the classes from 0: pass `{prefix}labels - 1`."
        raise ValueError(
            f"`{prefix}labels` must lie in 0 to {num_classes - 1}, but row {cited(row, numbers)} has {label}. "
            f"{remedy} If it marks classes that the model lacks, give the {taker} `unknown_index={label}`."
        )


def not_probabilities(values: Tensor) -> Tensor:
    """Bool `[N]`: the rows that are no probability vectors, found without waiting for the device."""
    total = values.sum(-1, dtype=working_dtype(values))
    return ~((values.amin(-1) >= 0) & ((total - 1).abs() <= _SUM_TOLERANCE))


def check_values(values: Tensor, are_probs: bool, numbers: Tensor | None = None, prefix: str = "") -> None:
    """Refuse rows of `[N, K]` that no softmax or probability vector can be made of."""
    top = values.amax(-1)
    if not math.isfinite(top.sum()) and not top.isfinite().all():  # the sum is the quicker test, but can overflow
        row = int((~top.isfinite()).nonzero()[0])
        fault = "is -inf throughout" if top[row] < 0 else f"holds {float(top[row])}"
        raise ValueError(
            f"Row {cited(row, numbers)} of `{prefix}logits` {fault}. Find the cause in the model or its input "
            "(float16 overflows easily), or leave the row out."
        )
    if are_probs:
        least, total = values.amin(-1), values.sum(-1, dtype=working_dtype(values))
        wrong = (least < 0) | ((total - 1).abs() > _SUM_TOLERANCE)
        if wrong.any():
            row = int(wrong.nonzero()[0])
            cause = Message(
                "With ",
                Argument("inputs", "probs"),
                f" rows must be non-negative and sum to 1, but row {cited(row, numbers)} sums to "
                f"{float(total[row]):.4g} and its least entry is {float(least[row]):.4g}.",
            )
            remedy = Message("For logits or log-probabilities ", Action("read-as-logits", 'use `inputs="logits"`'), ".")
            if least[row] >= 0 and top[row] <= 1:
                remedy = Message("If they are one-vs-rest probabilities, divide each row by its sum. ", remedy)
            raise ConformalError(cause, remedy, kind="not-probabilities")


def sums_to_one(values: Tensor) -> Tensor:
    """Bool `[N]`: the rows that could be probabilities."""
    return (values.amin(-1) >= 0) & ((values.sum(-1) - 1).abs() < 0.01)


def look_like_probs(values: Tensor) -> bool:
    """Whether all rows are non-negative and sum to 1. For logits, the first row settles it."""
    return all(sums_to_one(some).all() for some in (values[:1], values))


def warn_if_served_probs(logits: Tensor, taker: str) -> None:
    """For new rows, whose `taker` was calibrated already."""
    if logits.numel() >= _FEWEST_ENTRIES and look_like_probs(logits):
        warn(
            Message("Every row of ", Argument("logits"), f" is non-negative and sums to 1, but {taker} takes logits."),
            "If it was calibrated on logits, pass logits: a second softmax voids the guarantee.",
            kind="probabilities",
        )


def warn_of_probs() -> None:
    warn(
        Message("Every row of ", Argument("logits"), " is non-negative and sums to 1."),
        'If they are probabilities, pass `inputs="probs"`: a second softmax keeps the coverage but changes the sets.',
        kind="probabilities",
    )
