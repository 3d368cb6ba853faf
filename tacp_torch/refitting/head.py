"""`refit_head`, from its arguments to the new layer."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tacp_torch.engine.diagnostics.spent_rows import MARKED_CLASSES, remember
from tacp_torch.ops.placement import full_precision
from tacp_torch.refitting.blend import Blend, Layer, layers_to_blend
from tacp_torch.refitting.by_name import check_order, in_class_order, warn_of_two_numberings
from tacp_torch.refitting.descriptions import checked_descriptions
from tacp_torch.refitting.held_out import HeldOut, read_held_out, warn_of_other_numbers
from tacp_torch.refitting.layers import served_logits
from tacp_torch.refitting.means import class_means
from tacp_torch.refitting.processes import Processes
from tacp_torch.refitting.report import cross_fitted
from tacp_torch.refitting.samplers import warn_of_dropped_rows, warn_of_even_counts, warn_of_weights
from tacp_torch.refitting.tap import Tap, evaluating
from tacp_torch.refitting.words import tf_idf
from tacp_torch.support.arguments import PerClass, per_class
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.warning import warn


def refit_head(
    model: nn.Module,
    train: Iterable[Any],
    held_out: Iterable[Any],
    *,
    layer: nn.Module | str | None = None,
    class_names: Sequence[str] | None = None,
    descriptions: Any = None,
    class_counts: PerClass | None = None,
    ignore_index: int | None = -100,
    report: Callable[[Any], object] | None = print,
    distributed: bool = True,
) -> nn.Linear:
    """A new last layer for `model` that ranks rare classes better, so that covering them takes smaller sets.

    It is a plain `nn.Linear` with the old one's shape, dtype and device. The model is left as it was: assign the layer
    yourself. **Then calibrate on other rows than `held_out`**, and every guarantee holds. A calibration in the same
    process warns if it recognises them.

    With x the layer's input, n_y a class's training rows, and unit(·) a scaling to length 1:

    1. One pass over `train` gives the mean feature c, and each class's mean feature less c, μ_y.
    2. The first layer is the model's own, and the second is unit(μ_y) · (x − c).
    3. With descriptions D, centred and of length 1, and G = D·Dᵀ, the third is unit(V_y) · (x − c). Here
       V = G·(G + diag(1 + 3/n))⁻¹·μ holds the mean features that the descriptions predict.
    4. Each layer's outputs are centred over the classes and divided by their standard deviation. With r the
       standardised log count, the new logit is Σ (a_j + b_j·r_y)·layer_j + d·r_y.
    5. These numbers w minimise the summed log loss on `held_out` plus ½·|w − w₀|², where w₀ gives the model's own
       logits at their best temperature.

    A class without training rows takes the least count of the others, and its μ is V, or else 0. A layer without a
    bias gets none, so that it loads into the same architecture. A linear function of x that is near 1 then stands in
    for the constant.

    Args:
        model: Its output must be that of an `nn.Linear`: `[N, K]`, `[N, L, K]`, or one token's for each text. With
            stored features, pass the layer itself. It runs in eval mode, and inputs are moved to its device and dtype.
        train: Batches of the training set: pairs of inputs and labels, or dicts with `labels` or `label`. It is read
            once, best without augmentation, and only sums are kept.
        held_out: Batches of rows that the model was not trained on, with the mix of classes that it will serve. 400 are
            enough, and 30 the least. Of many, a random 4,096 are used, or fewer with over 2,048 classes.
        layer: The last layer or its name, if the model returns the outputs of several.
        class_names: One for each class. Without `descriptions`, the TF-IDF of their words describes the classes.
        descriptions: `[K, E]`, dense or sparse, in any space: embeddings of the names, attributes, or
            `taxonomy_descriptions`. A dict or a DataFrame is matched with `class_names`. A row of zeros means none.
        class_counts: The training set's own counts, if a sampler rebalances `train`.
        ignore_index: Rows with this label are left out.
        report: Is called with what was gained, which prints as one line; None is silent. It has the fields `rows`,
            `top_1_before`, `top_1_after`, `log_loss_before`, `log_loss_after`, `log_loss_tempered` (the old layer at
            its best temperature) and `gained`. Each fifth of the rows is judged by a fit to the others. Unless the log
            loss beats both others by a standard error, `gained` is false, and a `ConformalWarning` says so.
        distributed: Under `torch.distributed`, every process must call this with its share of the rows. All get the
            same layer, and the first reports. Pass False to work alone.

    >>> from torch.utils.data import DataLoader, TensorDataset, random_split
    >>> labels = torch.arange(3000) % 10
    >>> rows = TensorDataset(torch.randn(3000, 16) + 3 * torch.eye(16)[labels], labels)
    >>> train, held_out, calibration = (DataLoader(part, 256) for part in random_split(rows, [1600, 400, 1000]))
    >>> model = nn.Sequential(nn.ReLU(), nn.Linear(16, 10))
    >>> model[1] = refit_head(model, train, held_out, report=None)  # and then calibrate on `calibration`
    """
    _check_arguments(model, train, held_out, report)
    warn_of_two_numberings(train, held_out)
    processes = Processes(distributed, next(model.parameters(), torch.empty(0)).device)
    tap = Tap(model, layer, ignore_index, show=processes.rank == 0)
    with evaluating(model):
        rows = read_held_out(tap, held_out, processes)  # first, so that no mistake waits for the long pass
        own = tap.layer
        _check_layer(tap.model, own)
        names = checked_names(class_names, own.out_features)
        if names is not None:
            check_order(names, tap.model, train)
        table, counts = _descriptions(descriptions, names, own.out_features), _counts(class_counts, names, own)
        sampler_is_settled = counts is not None or warn_of_weights(train)
        means = class_means(tap, train, rows, counts, processes)
        warn_of_dropped_rows(train, means.seen)
        if not sampler_is_settled:
            warn_of_even_counts(train, means.seen, rows.labels)

        with full_precision(rows.features):
            warn_of_other_numbers(rows, means.centre, means.means)
            blend = Blend(layers_to_blend(own, means, table, rows), means.counts, rows)
            tempered, weights = blend.fit(torch.ones_like(rows.labels))
            folded = blend.folded(weights)
            for tensor in folded:
                processes.take_the_first(tensor)
            new = _as_linear(folded, own)
            dtype = tap.dtype or own.weight.dtype
            old_logits = served_logits(own, rows.features, dtype)
            new_logits = served_logits(new, rows.features, dtype)
            gain = cross_fitted(blend, (tempered, weights), old_logits, new_logits)
            _remember(new, rows, means.counts, in_half=dtype.itemsize < 4)
    new.train(own.training)

    if report is not None and processes.rank == 0:
        report(gain)
    if not gain.gained:
        warn(
            f"`refit_head` shows no gain beyond the noise of {gain.rows:,} held-out rows: the log loss is "
            f"{gain.log_loss_after:.3f}, against {gain.log_loss_before:.3f} before and {gain.log_loss_tempered:.3f} "
            "with only a temperature.",
            "Keep the old layer, unless `run_trials` on other rows shows smaller sets. More held-out rows can show a "
            "smaller gain.",
            kind="no-gain",
        )
    return new


def _check_arguments(model: Any, train: Any, held_out: Any, report: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"`model` must be an nn.Module, or the last layer itself, but is a {type(model).__name__}.")
    for name, loader in (("train", train), ("held_out", held_out)):
        if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
            raise TypeError(f"`{name}` must be a DataLoader or a list of batches, but is a {type(loader).__name__}.")
    if report is not None and not callable(report):
        raise TypeError(f"`report` must be a function such as `print`, or None, but is {report!r:.40}.")
    if train is held_out:
        cause = Message(Argument("held_out"), " is the same as ", Argument("train"), ".")
        raise ConformalError(cause, "Give it about 400 rows that the model was not trained on.", kind="held-out-trains")


def _check_layer(model: nn.Module, own: nn.Linear) -> None:
    if not all(weights.isfinite().all() for weights in own.parameters()):
        raise ConformalError(
            "The last layer's weights are not finite.", "Load an earlier checkpoint.", kind="not-finite"
        )
    holders = [name for name, weight in model.named_parameters(remove_duplicate=False) if weight is own.weight]
    modules = {model.get_submodule(name.rpartition(".")[0]) for name in holders}
    if len(modules) > 1:
        warn(
            f"The weights {' and '.join(holders)} are tied, and the new layer's will be its own.",
            "Before saving, see that loading does not tie them again: in transformers, set "
            "`model.config.tie_word_embeddings = False`.",
            kind="tied-weights",
        )


def _descriptions(descriptions: Any, names: Sequence[str] | None, num_classes: int) -> Tensor | None:
    if descriptions is not None:
        return checked_descriptions(in_class_order("descriptions", descriptions, names), num_classes)
    return None if names is None else tf_idf(names)


def _counts(class_counts: Any, names: Sequence[str] | None, own: nn.Linear) -> Tensor | None:
    if class_counts is None:
        return None
    counts = per_class("class_counts", in_class_order("class_counts", class_counts, names))
    if len(counts) != own.out_features:
        cause = Message(Argument("class_counts"), f" has {len(counts)} counts for {own.out_features} classes.")
        raise ConformalError(cause, "Give one for each, with 0 for a class without rows.")
    return torch.from_numpy(counts)


def _as_linear(folded: Layer, own: nn.Linear) -> nn.Linear:
    """It is built on `meta`, so that no random numbers are drawn."""
    new = nn.Linear(own.in_features, own.out_features, bias=own.bias is not None, device="meta")
    trains = any(weights.requires_grad for weights in own.parameters())
    with torch.inference_mode(False):
        new.weight = nn.Parameter(folded.weight.to(own.weight.dtype, copy=True), trains)
        if own.bias is not None:
            new.bias = nn.Parameter(folded.bias.to(own.bias.dtype, copy=True), trains)
    if not all(weights.isfinite().all() for weights in new.parameters()):
        cause = f"The new layer's weights are too large for {own.weight.dtype}, since the features hardly vary."
        raise ConformalError(cause, "Check the model's weights and inputs, or refit it in float32.", kind="not-finite")
    return new


def _remember(new: nn.Linear, rows: HeldOut, counts: Tensor, in_half: bool) -> None:
    """By the logits of the commonest classes, whose probabilities are the last to round to 0."""
    classes = counts.topk(min(MARKED_CLASSES, len(counts))).indices
    logits = rows.features @ new.weight[classes].to(rows.features.dtype).T
    if new.bias is not None:
        logits += new.bias[classes]
    remember(new.out_features, classes, logits, rows.labels, rows.examples, in_half)
