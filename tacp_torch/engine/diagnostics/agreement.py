"""Whether logits and labels belong together.

Coverage comes out at 1 − α whatever the labels are, so it cannot reveal a misread. These checks can. They look at
the true labels' ranks and at a few hundred whole rows, and cost little beside a calibration.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.engine.diagnostics.numbering import misnumbered
from tacp_torch.engine.fitting.sample import rows_to_inspect, rows_to_keep
from tacp_torch.scores import Score
from tacp_torch.scores.base import scorer_of
from tacp_torch.support.arguments import one_of
from tacp_torch.support.inputs import as_labelled_rows, check_labels, look_like_probs
from tacp_torch.support.messages import Action, Argument, Message
from tacp_torch.support.part import moved_to
from tacp_torch.support.warning import ConformalWarning, warn

_LEAST_ROWS = 40  # fewer cannot tell a weak model from none
_TOO_SMALL = 4  # times; label smoothing, mixup and forests leave logits about half as large as they should be


def check_agreement(logits: Any, labels: Any, *, inputs: str = "logits", score: Score | None = None) -> float:
    """Warn if `labels` `[N]` do not seem to be the true labels of `logits` `[N, K]`, and return the top-1 accuracy.

    It also warns of logits of a tiny scale, unless the `score` that will take them deals with that. Calibration makes
    the same checks by itself.

    >>> check_agreement(torch.tensor([[2.0, 0.0], [0.0, 1.0]]), torch.tensor([0, 0]))
    0.5
    """
    values, labels, _ = as_labelled_rows(logits, labels, -1, None)
    check_labels(labels, values.shape[-1])
    top_1 = float((values.argmax(-1) == labels).float().mean())
    are_probs = one_of("inputs", inputs, "logits", "probs") == "probs"
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0), device="cpu")
    some = order[: rows_to_inspect(values.shape[-1])]
    more = order[: rows_to_keep(values.shape[-1])]
    finding = misfit(values[some], labels[some], are_probs, top_1)
    finding = finding or misnumbered(values[more], labels[more], are_probs)
    finding = finding or too_small_scale(values[some], labels[some], are_probs, score)
    if finding is not None:
        warn(finding)
    return top_1


def misfit(values: Tensor, labels: Tensor, are_probs: bool, top_1: float) -> ConformalWarning | None:
    """Labels that fit a random sample of `values` `[n, K]` too badly or too well. `top_1` is of all rows."""
    if len(labels) < 16:
        return None
    values, labels = values.cpu().float(), labels.cpu()
    logits, classes = values.log() if are_probs else values, values.shape[-1]
    top = logits.amax(-1)

    def hits(labels: Tensor) -> int:
        return int((logits.gather(-1, labels[:, None])[:, 0] == top).sum())

    own = hits(labels)
    for step, code in ((-1, "1 - labels" if classes == 2 else "labels - 1"), (1, "labels + 1")):
        shifted = (labels + step) % classes
        better = hits(shifted)
        if better >= 2 * own + 3 * math.sqrt(own) + 8 and _beats_chance(logits, shifted, better):
            cause = (
                f"The labels seem to be off by one: top-1 accuracy is {top_1:.1%}, against about "
                f"{better / len(labels):.0%} for `{code}`."
            )
            return ConformalWarning(
                cause, f"Labels must number the columns from 0. If so, pass `{code}`.", kind="shifted"
            )
    if len(labels) >= _LEAST_ROWS and not _beats_chance(logits, labels, own):
        return ConformalWarning(
            f"Top-1 accuracy is {top_1:.1%}, and the logits tell no more about the labels than chance would.",
            "Check that both list the same rows in the same order (a shuffling loader?), that they number the "
            "classes alike, and that the model's weights were loaded.",
            kind="chance",
        )
    if top_1 > 0.9 and _close_calls(logits) >= 8 + 20 * (len(labels) - own):
        return ConformalWarning(
            f"The labels look like the model's own predictions: top-1 accuracy is {top_1:.1%}, though many rows "
            "are close calls.",
            "The guarantee would then be for the predictions only. Pass the true labels, of rows that the model "
            "was not trained on.",
            kind="predictions",
        )
    return None


def _beats_chance(logits: Tensor, labels: Tensor, hits: int) -> bool:
    """Whether the rows fit their own labels better than they fit the same labels in a random order.

    Top-1 alone cannot tell: a good model of a rare disease may never rank it first.
    """
    rows, classes = logits.shape
    present, labels, counts = labels.unique(return_inverse=True, return_counts=True)
    commonest = int(counts.max())  # no guess that ignores the row is right more often
    if hits > commonest + 3 * math.sqrt(commonest):
        return True
    if rows >= 200 and hits <= 2 * rows / classes and 5 * hits + 20 < logits.softmax(-1).amax(-1).sum():
        return False  # a confident model that is hardly ever right, as when similar classes have swapped numbers
    informative = min(rows, 2 * (rows - commonest))
    if informative < _LEAST_ROWS:  # nearly all rows have one label, so their order hardly matters
        return hits >= rows * min(2 / classes, 0.5) or (rows < _LEAST_ROWS and hits > commonest)
    # A permutation test of the labels' log-probabilities, whose variance is that of the doubly centred matrix.
    fit, share = logits.log_softmax(-1)[:, present].clamp(min=-20), counts / rows
    fit = fit - fit.mean(0)
    fit = fit - fit @ share[:, None]
    deviation = float((fit.square() @ share).sum().sqrt())
    return float(fit.gather(-1, labels[:, None]).sum()) > deviation * min(3, math.sqrt(informative) / 5)


def _close_calls(logits: Tensor) -> int:
    """The rows whose two best labels are so near, on any scale, that true labels would often be the second."""
    first, second = logits.topk(2).values.unbind(-1)
    margins = first - second
    return int(((margins > 0) & (margins < min(float(margins.median()) / 4, 1))).sum())


def too_small_scale(values: Tensor, labels: Tensor, are_probs: bool, score: Score | None) -> ConformalWarning | None:
    """A random sample of `values` `[n, K]` that is far less sure of its `labels` than it could be.

    A weak model is unsure too, but multiplying its logits makes their log loss worse. A cosine head's gets better.
    """
    temperature, *others = (1.0,) if score is None else scorer_of(score).traits.options.get("temperature", (1.0,))
    if others or len(labels) < _LEAST_ROWS or (not are_probs and look_like_probs(values)):  # that has its own warning
        return None
    values, labels = values.cpu().float(), labels.cpu()[:, None]
    unscaled = values.log() if are_probs else values
    logits = (unscaled - unscaled.amax(-1, keepdim=True)).div_(temperature).clamp_(min=-1000)
    own = logits.gather(-1, labels)[:, 0]
    possible = own > -1000  # no scale gives a masked label a chance
    # The log-likelihood is concave in the scale, so where its slope is still positive, the best scale lies beyond.
    slopes = (own - ((_TOO_SMALL * logits).softmax(-1) * logits).sum(-1))[possible]
    if len(slopes) < _LEAST_ROWS or slopes.mean() <= 3 * slopes.std() / math.sqrt(len(slopes)):
        return None
    sureness = float(logits.softmax(-1).amax(-1).mean())
    if sureness > 0.75 and logits.min() < -2:  # on rows that are all right, any larger scale is better
        return None

    def log_loss(scale: float) -> float:
        return float(((scale * logits).logsumexp(-1) - scale * own)[possible].mean())

    def is_too_small(scale: float) -> bool:
        return scale < 1e9 and 0.01 < log_loss(1.01 * scale) < log_loss(scale)

    scale = float(_TOO_SMALL)
    for step in (2, 1.2, 1.02):
        while is_too_small(step * scale):
            scale *= step
    if score is not None and _ignores_scale(score, unscaled[:64].double().clamp(min=-1e30), scale):
        return None
    fixed = np.format_float_positional(temperature / scale, precision=2, fractional=False)
    score_name = "LAC" if score is None else type(score).__name__
    remedy = Message(
        "Coverage holds, but sets can be many times too large. Give the score ",
        Argument("temperature", float(fixed), fixed),
        ", or let calibration fit one, as in ",
        Action("fit-temperature", f"`{score_name}(temperature=None)`"),
        ".",
    )
    return ConformalWarning(
        f"The logits are about {scale:.0f} times too small, as a cosine head's are without its scale: top-1 accuracy "
        f"is about {float((own == 0).float().mean()):.0%}, but the top label's probability averages {sureness:.1%}.",
        remedy,
        kind="scale",
    )


def _ignores_scale(score: Score, logits: Tensor, scale: float) -> bool:
    """Whether larger logits leave all scores in the same order, as for TopK, so that the sets are the same."""
    score, setting = (
        moved_to(score, logits.device),
        {name: grid[-1] for name, grid in scorer_of(score).traits.options.items()},
    )
    u = torch.linspace(0.1, 0.9, len(logits), device="cpu")
    before, after = (score(values, u, **setting).flatten() for values in (logits, scale * logits))
    return not (after[before.argsort()].diff() < -1e-9).any()


def counts_out_of_order(class_counts: Sequence[float], labels: Tensor) -> ConformalWarning | None:
    """Labels that are as long-tailed as `class_counts`, but in other classes. Balanced labels cannot tell."""
    classes, rows = len(class_counts), len(labels)
    if rows < _LEAST_ROWS:
        return None
    found, given = np.bincount(labels.cpu().numpy(), minlength=classes), np.array(class_counts) / sum(class_counts)
    # Each is a covariance between the classes' shares, in units of the uniform share. That of the labels is unbiased.
    of_counts, of_labels = classes * given @ given - 1, classes * (found @ (found - 1)) / (rows * (rows - 1)) - 1
    if of_counts < 0.2 or not of_counts / 2 < of_labels < 2 * of_counts or rows * of_labels < 20 + 8 * classes**0.5:
        return None
    as_given, at_best = classes * given @ found / rows - 1, classes * np.sort(given) @ np.sort(found) / rows - 1
    if as_given < at_best / 2:
        top = int(found.argmax())
        return ConformalWarning(
            f"The training counts seem to list the classes in another order: class {top} has {found[top] / rows:.1%} "
            f"of the labels, but {given[top]:.1%} of the counts.",
            "The wrong classes would then count as rare. List the counts in the order of the logits' columns.",
            kind="counts-order",
        )
    return None


def may_tie(values: Tensor) -> bool:
    """Whether `mass_of_ties` could find anything in `values` `[n, K]`, which saves building most sets."""
    return values.shape[-1] < 4 or 4 * int((values == values.amin(-1, keepdim=True)).count_nonzero()) > values.numel()


def mass_of_ties(values: Tensor, are_probs: bool, admitted: Tensor, on_threshold: Tensor) -> ConformalWarning | None:
    """Sets that are filled with labels that tie for last place. All tensors are `[n, K]`.

    Args:
        admitted: The labels in the sets under a finite threshold.
        on_threshold: The labels whose score equals their threshold.
    """
    last = values == values.amin(-1, keepdim=True)
    tied = (last.sum(-1, keepdim=True) > 1) | (values == (0 if are_probs else -math.inf)) | on_threshold
    share = float((last & tied & admitted).float().mean())
    if len(values) >= 16 and share > 0.25:
        noisy = "logits.log_softmax(-1).clamp(min=-30) + 0.1 * torch.rand_like(logits)"
        if are_probs:
            noisy = f"probs + {0.01 / values.shape[-1]:.0e} * torch.rand_like(probs)"
        return ConformalWarning(
            f"The threshold sits on a mass of ties: {share:.0%} of all labels tie for last place in their row and "
            "enter the sets together, which makes them full or nearly so.",
            "Give the model's own scores in place of votes, rounded or one-hot probabilities. If it has none, break "
            f"the ties with a little noise, in calibration and prediction alike: `{noisy}`.",
            kind="ties",
        )
    return None
