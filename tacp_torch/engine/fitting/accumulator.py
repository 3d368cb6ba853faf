"""Taking in calibration rows batch by batch, and keeping only a few numbers for each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.combinations import check_weights
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores, score_rows, unscored_rows
from tacp_torch.engine.fitting.labelled import LabelledRows, known_labels
from tacp_torch.engine.fitting.sample import (
    Reservoir,
    Sample,
    first_of_each,
    rows_for_sizes,
    rows_to_inspect,
    rows_to_keep,
)
from tacp_torch.engine.fitting.scaled import given_scaling, must_fit_scaling, warn_if_fitted_since
from tacp_torch.engine.fitting.shards import Shard
from tacp_torch.engine.method import Method
from tacp_torch.metrics.row_summary import rows_to_summarise
from tacp_torch.ops.draws import Seed, draws_for_repeats, seeded_draws
from tacp_torch.ops.memory import check_output
from tacp_torch.support.inputs import look_like_probs, warn_of_probs, working_dtype
from tacp_torch.support.rowwise import check_row_weights


class Accumulator:
    """The true labels' scores of all rows so far, and a seeded sample of whole rows.

    Attributes:
        measures_sizes: Whether sizes of sets will be measured, which takes a larger sample.
        like_probs: Whether every batch so far has looked like probabilities, though logits were expected.
        has_ids, has_draws: Whether the caller gave any.
        earlier_rows: Those of a calibration that is resumed. The draws go on from there.
    """

    earlier_rows = 0

    def __init__(self, method: Method, seed: Seed) -> None:
        self.seed, self.num_classes = seed, method.built_for()
        self.measures_sizes = method.grid.needs_sizes
        self.like_probs = method.validate_args and not method.are_probs
        self.batches: list[CalibrationScores] = []
        self.reservoir = Reservoir()
        self.count = 0
        self.has_ids = self.has_draws = False

    def add(self, method: Method, rows: LabelledRows) -> None:
        """A batch that is refused leaves the others in place."""
        values = rows.values
        if not len(values):
            return
        in_turn = torch.arange(self.count, self.count + len(values), device=values.device)
        ids = in_turn if rows.ids is None else rows.ids
        numbers = in_turn if rows.numbers is None else rows.numbers
        labels, unknown = known_labels(method, rows.labels, values.shape[-1], numbers)
        if rows.weights is not None:
            check_weights(method)
            if method.validate_args:
                check_row_weights(rows.weights, numbers)

        if self.batches:  # the first batch settles both
            dtype, scaling = self.batches[0].u.dtype, self.batches[0].scaling
        else:
            dtype, scaling = working_dtype(values), given_scaling(method)
        u = self._draws(method, rows, labels, ids).to(dtype)
        batch = unscored_rows(ids, labels, u, unknown, values.shape[-1], scaling)
        batch = batch._replace(weights=rows.weights, groups=rows.groups)
        batch = score_rows(method, values, batch.map(torch.clone), numbers)  # the caller may reuse its memory
        self.append(method, batch, Sample(ids, values), has_ids=rows.ids is not None)
        self.has_draws |= rows.u is not None
        self.like_probs = self.like_probs and look_like_probs(values)

    def append(self, method: Method, batch: CalibrationScores, rows: Sample, has_ids: bool) -> None:
        """Take a `batch` that has been scored, and offer its whole `rows` to the sample."""
        for name in ("weights", "groups"):
            if self.batches and (getattr(batch, name) is None) != (getattr(self.batches[0], name) is None):
                raise ValueError(f"Only some batches have `{name}`. Pass them with every batch, or with none.")
        if method.scaling is not None and batch.scaling is None:
            _check_kept((self.count + len(batch.ids)) * rows.values[0].nbytes)
        self.num_classes = batch.num_classes
        self.count += len(batch.ids)
        self.has_ids |= has_ids
        self.batches.append(batch)
        # Like the carries of a binary counter, this keeps the tensors few and copies each row rarely.
        while len(self.batches) > 1 and len(self.batches[-2].ids) <= len(self.batches[-1].ids):
            self._merge_last_two()
        self.reservoir.offer(rows, self.seed, self._sample_size(method), self.has_ids)

    def scores(self, method: Method) -> CalibrationScores:
        """All rows so far, in the order of their ids."""
        if not self.batches:
            raise ValueError("There are no calibration rows. Pass `logits` and `labels` with at least one row.")
        if self.like_probs:
            warn_of_probs()
            self.like_probs = False
        data = self._merged(method)
        if method.validate_args:
            warn_if_fitted_since(method, data.scaling)
        if self.has_ids:
            data = data.select(first_of_each(data.ids))._replace(sample=data.sample)
        if method.uses_draws and not self.has_draws and data.sample is not None:
            data = _with_new_draws_for_repeats(method, data)
        return data

    def of_all_processes(self, method: Method, shard: Shard, device: torch.device) -> "Accumulator":
        """The rows of every process, on `device`. They must have been given ids, and all must call this."""
        if self._must_fit_scaling(method):  # before they are sent
            _check_kept(sum(shard.gather(sum(piece.values.nbytes for piece in self.reservoir.pieces))))
        own = None
        if self.batches:
            data = self._merged(method)
            own = _moved(data._replace(sample=None, seed=0), "cpu"), _moved(data.sample or (), "cpu")
        gathered = shard.gather((own, int(self.seed), self.has_draws, self.like_probs))
        rows, seeds, has_draws, like_probs = zip(*gathered, strict=True)

        whole = Accumulator(method, seeds[0])
        whole.has_draws, whole.like_probs, whole.measures_sizes = any(has_draws), all(like_probs), self.measures_sizes
        for scores, sample in filter(None, rows):
            whole.append(method, CalibrationScores(*_moved(scores, device)), Sample(*_moved(sample, device)), True)
        return whole

    def _draws(self, method: Method, rows: LabelledRows, labels: Tensor, ids: Tensor) -> Tensor:
        """`[n]`: the caller's, or else seeded ones; or ones, if nothing will read them."""
        if isinstance(self.seed, Tensor):
            self.seed = self.seed.to(ids.device)
        if rows.u is not None:
            return rows.u
        if method.uses_draws:
            return seeded_draws(rows.values, labels, ids + self.earlier_rows, self.seed, method.are_probs)
        return torch.ones_like(ids)

    def _must_fit_scaling(self, method: Method) -> bool:
        """The first batch settles it, whatever becomes of the predictor's own scaling afterwards."""
        if not self.batches:
            return must_fit_scaling(method)
        return method.scaling is not None and self.batches[0].scaling is None

    def _sample_size(self, method: Method) -> int:
        if self._must_fit_scaling(method):  # every row will be scored again, after the scaling
            return 2**62
        if self.measures_sizes:
            return rows_for_sizes(self.batches[0].num_classes)
        if method.validate_args:
            return rows_to_keep(self.batches[0].num_classes)
        return rows_to_summarise(self.batches[0].num_classes)

    def _merge_last_two(self) -> None:
        self.batches[-2:] = [self.batches[-2].followed_by(self.batches[-1])]

    def _merged(self, method: Method) -> CalibrationScores:
        while len(self.batches) > 1:
            self._merge_last_two()
        data = self.batches[0]._replace(seed=self.seed, sample=None)
        if not self.reservoir.rows:  # in a pickle of an early release
            return data
        return data._replace(sample=self.reservoir.sample(self.seed, self._sample_size(method), self.has_ids))


def _with_new_draws_for_repeats(method: Method, data: CalibrationScores) -> CalibrationScores:
    """Score some sampled rows again, with the draws that can be made only once all rows are known."""
    values, place = data.sampled(rows_to_inspect(data.num_classes))
    own = data.select(place)
    own = own._replace(u=draws_for_repeats(values, own.labels, own.ids, own.u, data.seed))
    own = score_rows(replace(method, validate_args=False), values, own, own.ids)
    return data._replace(u=data.u.index_copy(0, place, own.u), scores=data.scores.index_copy(0, place, own.scores))


def _check_kept(size: int) -> None:
    check_output("The logits that are kept to fit the scaling", size, "Fit the scaling on other rows first.")


def _moved(fields: Sequence[Any], device: torch.device | str) -> list[Any]:
    return [field.to(device) if isinstance(field, Tensor) else field for field in fields]
