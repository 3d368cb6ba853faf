"""The fast path for counting sets over many trials, without building them.

Most labels are out under the loosest of the trials' thresholds, or in under the tightest. Only those between are put
to the definition trial by trial. Finding them waits for the device.
"""

from functools import partial

import torch
from torch import Tensor

from tacp_torch.engine.rules.cutoff import MOST_BANDS, Cutoff
from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.ops.counting import count_by_row, count_flags, true_places
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import alike, may_read
from tacp_torch.ops.rows import broken, likeliest
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored

_FEW_TRIALS = 3  # the two extremes would cost as much as these


def set_sizes(kernel: Kernel, rows: Rows, scored: Scored | None) -> tuple[Tensor, Tensor]:
    """`[T, n]` each: the sizes of the sets that would be served, and whether a set was empty before any filling.

    `scored` saves scoring the rows again, if the score has only one setting.
    """
    method = kernel.definition.method
    sizes = rows.num_classes - _count_out(kernel, rows, scored)
    empty = sizes == 0
    if not method.allow_empty:
        sizes = torch.where(empty, likeliest(rows.values, method.max_size).sum(-1), sizes)
    if not method.validate_args:
        sizes = sizes.masked_fill(broken(rows.values)[:, 0], rows.num_classes)
    return sizes, empty


def _count_out(kernel: Kernel, rows: Rows, scored: Scored | None) -> Tensor:
    """`[T, n]`: how many labels the definition excludes."""
    method, settings, limits = kernel.definition.method, kernel.definition.settings, kernel.definition.limits
    trials, by_row, _ = limits.values.shape
    if by_row > 1 or not may_read(rows.values, may_wait=True):
        return _count_all(kernel, rows, scored)
    if scored is None:
        same_score = alike(settings[:, 0, : len(method.grid.score_names)])
        if len(same_score) > 1:
            return _count_apart(kernel, rows, None, same_score)
        scored = method.scored(rows, settings[:1])
    if trials <= _FEW_TRIALS:
        return _count_all(kernel, rows, scored)

    same_penalty = alike(settings[:, 0])
    if len(same_penalty) == 1:
        kernel = kernel.with_definition(kernel.definition.with_tensors(settings[:1], limits))
    elif method.penaliser is not None and not method.penaliser.falls_with_k_r:
        return _count_apart(kernel, rows, scored, same_penalty)
    always, ever = kernel.with_definition(_extremes(kernel.definition)).left_out(scored)
    between = true_places(ever ^ always)
    if len(same_penalty) > 1 and len(between) * trials > 2 * len(same_penalty) * ever.numel():
        return _count_apart(kernel, rows, scored, same_penalty)
    if 4 * len(between) > ever.numel():
        return _count_all(kernel, rows, scored)
    return count_flags(always) + _count_between(kernel.definition, scored, between)


def _extremes(definition: Definition) -> Definition:
    """Two trials: one at least as loose as all of them, and one at least as tight."""
    method, settings = definition.method, definition.settings
    if len(settings) > 1 and method.penalty is not None:
        lam, k_r = settings[..., -2].aminmax(dim=0), settings[..., -1].aminmax(dim=0)
        ends = torch.stack([torch.stack([lam.min, k_r.max], -1), torch.stack([lam.max, k_r.min], -1)])
        settings = method.grid.changed(settings[:1], ("lam", "k_r"), ends)
    limits = definition.limits.map(lambda part: torch.stack([part.amax(0), part.amin(0)]))
    if limits.lam is not None:
        limits = limits._replace(lam=limits.lam.flip(0))
    return definition.with_tensors(settings, limits)


def _count_between(definition: Definition, scored: Scored, places: Tensor) -> Tensor:
    """`[T, n]`: how many labels are out, of those at these E `places` of the flattened rows.

    The work is laid out as `[E, T, 1]`, so that a label's thresholds are one short stretch of memory.
    """
    rows, trials = scored.rows, len(definition.limits.values)
    counts = places.new_zeros(len(rows.values), trials)
    if not len(places):
        return counts.T
    settings = definition.settings.transpose(0, 1)
    by_class = definition.limits.map(lambda part: part.permute(2, 0, 1).contiguous())
    for part in chunks(len(places), 16 * trials, places):
        row = places[part] // rows.num_classes
        label = places[part] - row * rows.num_classes
        scores, ranks = scored.at_pairs(row, label, definition.uses_ranks)
        limits, u = by_class, None
        if len(by_class.values) > 1:
            limits = by_class.map(partial(torch.index_select, dim=0, index=label))
        if rows.draws is not None and definition.method.penalty is not None:
            u = rows.draws[row]
        others = (None if each is None else each.view(-1, 1, 1) for each in (ranks, label, u))
        out = definition.with_tensors(settings, limits).excludes(scores.view(-1, 1, 1), *others)
        counts += count_by_row(out[..., 0], row, len(counts))
    return counts.T


def _count_apart(kernel: Kernel, rows: Rows, scored: Scored | None, parts: list[Tensor]) -> Tensor:
    counts = torch.cat([_count_out(kernel.of_trials(trials), rows, scored) for trials in parts])
    return counts[torch.cat(parts).argsort()]


def _count_all(kernel: Kernel, rows: Rows, scored: Scored | None) -> Tensor:
    bands = MOST_BANDS if isinstance(kernel, Cutoff) and kernel.bands is not None else 1
    trials, values = len(kernel.definition.limits.values), rows.values
    counts = values.new_empty(trials, len(values), dtype=torch.long)  # pieces would fragment the heap
    for part in chunks(trials, (3 + bands) * values.nbytes, values):
        own = kernel.of_trials(part)
        counts[part] = count_flags(own.left_out(scored or own.definition.scored(rows)))
    return counts
