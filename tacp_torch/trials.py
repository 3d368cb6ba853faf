"""Many calibration and test splits of one pool, as one batched computation."""

import copy
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from tacp_torch.arguments import PerClass, per_class
from tacp_torch.draws import checked_seed
from tacp_torch.fitting import fit
from tacp_torch.inputs import (
    as_draws,
    as_labelled_rows,
    as_mask,
    as_tensor,
    check_trials_have,
    look_like_probs,
    warn_of_probs,
    working_dtype,
)
from tacp_torch.memory import budget, chunks
from tacp_torch.method import Method
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.records import Records, Sample, record, row_chunks
from tacp_torch.results import SIZE_BINS, TrialResult
from tacp_torch.rows import Rows
from tacp_torch.scores.tables import Table
from tacp_torch.sets import SetSizes, served_sizes
from tacp_torch.tuning import Labelled, true_scores


def run_trials(
    predictor: ConformalPredictor,
    logits: Tensor,
    labels: Tensor,
    splits: Tensor,
    *,
    u: Tensor | None = None,
    head: Tensor | Sequence[bool] | None = None,
    class_counts: PerClass | None = None,
    seed: int = 0,
) -> TrialResult:
    """Calibrate on each split's true rows and measure the sets on its false rows. `predictor` is left as it was.

    Args:
        splits: Bool `[T, N]`, as from `random_splits`. They may differ in size.
        u: One uniform draw per example, shared by the trials. By default they are seeded.
        head: Bool `[K]`, for the head and tail figures. By default the penalty's or the quantile's.
        class_counts: For coverage by shot group. By default the score's or the penalty's.
        seed: For the draws and the inner splits.

    >>> from tacp_torch import APS, random_splits
    >>> logits, labels = torch.randn(400, 5), torch.arange(400) % 5
    >>> run_trials(ConformalPredictor(APS()), logits, labels, random_splits(400, trials=20)).coverage.shape
    torch.Size([20])
    """
    if not isinstance(predictor, ConformalPredictor):
        raise TypeError(f"`predictor` must be a ConformalPredictor, but got {type(predictor).__name__}. Wrap it.")
    values, labels, lead = as_labelled_rows(logits, labels, predictor.class_dim, predictor._built_for)
    if not len(values):
        raise ValueError("`logits` has no rows. Pass the pool that the splits divide.")
    (count, classes), device, dtype, seed = (
        values.shape,
        values.device,
        working_dtype(values),
        checked_seed(seed),
    )
    method: Method = predictor
    if any(buffer.device != device for buffer in predictor.buffers()):
        method = copy.deepcopy(predictor).to(device)
    splits = as_mask("splits", splits, lead, device)
    head = method.head if head is None else _as_head(head, classes).to(device)
    counts = _as_counts(method.class_counts if class_counts is None else class_counts, classes, labels)
    if method.validate_args:
        check_trials_have("splits", splits, "calibration")
        check_trials_have("splits", splits, "test", value=False)
    if u is not None:
        u = as_draws(u, lead, values, dtype, method.validate_args)

    fits = 3 * values.numel() * dtype.itemsize <= budget() // 2  # else the second pass scores the rows again
    tables: list[Table] | None = [] if fits and len(method._grid.score_settings) == 1 else None
    index = torch.arange(count, device=device)
    records = record(method, values, labels, index, u, seed, dtype, tables=tables)
    if method.validate_args and method.inputs == "logits" and look_like_probs(values):
        warn_of_probs()
    sample = Sample(index, values).thinned(seed) if method._grid.has_unadjusted else None
    fitted = fit(method, Labelled(records, classes, sample, seed), splits, keep_rows=False)

    trials = len(splits)
    sizer, chosen = SetSizes(method, fitted.settings, fitted.cut), fitted.chosen
    by_class = torch.zeros(trials, 2 * classes, dtype=torch.int32, device=device)
    by_size = torch.zeros(trials, 2 * len(SIZE_BINS), dtype=torch.int32, device=device)
    size_sum = torch.zeros(trials, dtype=torch.long, device=device)
    size_bin = 2 * torch.bucketize(torch.arange(classes + 1, device=device), labels.new_tensor(SIZE_BINS[:-1]))
    for part, rows, table in _second_pass(method, values, records, tables, trials):
        some, test = records.select(part), ~splits[:, part]
        sizes = sizer(rows, table)
        scores = true_scores(method, some, chosen if method._grid.varying else chosen[:1])
        covered = fitted.cut.covers(scores, some.labels, some.ranks)
        if not method.allow_empty:
            covered |= (sizes == 0) & rows._likeliest().gather(-1, some.labels[:, None])[:, 0]
        if not method.validate_args:
            covered |= rows._broken()[:, 0]
        sizes = served_sizes(method, rows, sizes)
        size_sum += (sizes * test).sum(-1)
        flags, covered = test.int(), covered.long()
        by_class.scatter_add_(-1, covered + 2 * some.labels, flags)
        by_size.scatter_add_(-1, covered + size_bin[sizes], flags)

    return TrialResult(
        alpha=method.alpha,
        by_class=by_class.view(trials, -1, 2),
        by_size=by_size.view(trials, -1, 2),
        size_sum=size_sum,
        tuned=dict(zip(method._grid.names, fitted.settings.unbind(-1), strict=True)),
        head=head,
        class_counts=counts,
    )


def _second_pass(
    method: Method, values: Tensor, records: Records, tables: list[Table] | None, trials: int
) -> Iterator[tuple[slice, Rows, Table | None]]:
    """Chunks of rows for which both `[n, K]` and `[T, n]` tensors fit, with their tables if those were kept."""
    for part in row_chunks(values, records.u):
        table = tables.pop(0) if tables else None  # let go of each, and of the ranks it gains here, when done
        pieces = chunks(part.stop - part.start, 64 * trials)
        for piece in pieces:
            where = slice(part.start + piece.start, part.start + piece.stop)
            if table is not None and len(pieces) == 1:
                yield where, table.rows, table
            else:
                yield where, method._rows(values[where], records.u[where, None]), None


def _as_head(head: Tensor | Sequence[bool], classes: int) -> Tensor:
    head = as_tensor("head", head)
    if head.dtype != torch.bool or head.shape != (classes,):
        raise ValueError(
            f"`head` must be bool [{classes}], but is {head.dtype} {list(head.shape)}. "
            "`head_classes(class_counts)` makes one."
        )
    return head


def _as_counts(class_counts: PerClass | None, classes: int, like: Tensor) -> Tensor | None:
    if class_counts is None:
        return None
    counts = per_class("class_counts", class_counts)
    if len(counts) != classes:
        raise ValueError(f"`class_counts` has {len(counts)} entries, but `logits` have {classes} classes.")
    return like.new_tensor(counts.tolist(), dtype=torch.float32) if counts.sum() > 1.5 else None  # not frequencies
