"""A pool's rows in chunks, of which as many as fit keep their order and the latest score's values."""

from collections.abc import Iterator

import torch

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores, row_chunks, score_rows, unscored_rows
from tacp_torch.engine.fitting.labelled import LabelledRows, known_labels
from tacp_torch.engine.fitting.sample import Sample, rows_for_sizes, rows_to_inspect, rows_to_keep
from tacp_torch.engine.fitting.scaled import fit_scaling, given_scaling, must_fit_scaling
from tacp_torch.engine.method import Method
from tacp_torch.ops.draws import draws_for_repeats, seeded_draws
from tacp_torch.ops.memory import budget
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored
from tacp_torch.support.inputs import check_values, look_like_probs, warn_of_probs, working_dtype


class ScoredPool:
    """The `given` rows as `method` reads them. Their weights and groups are left to each run.

    Attributes:
        aside: Bool `[N]`, the rows that fitted a scaling and so take no part in any trial; or None.
    """

    def __init__(self, method: Method, given: LabelledRows, seed: int, reused: bool) -> None:
        values, labels, u, numbers = given.values, given.labels, given.u, given.numbers
        assert numbers is not None
        self.values, self.numbers, self.reused, self.aside = values, numbers, reused, None
        ids, dtype, classes = torch.arange(len(labels), device=labels.device), working_dtype(values), values.shape[-1]
        labels, unknown = known_labels(method, labels, classes, numbers)
        if method.validate_args and not method.are_probs and look_like_probs(values):
            warn_of_probs()
        if u is None:
            u = seeded_draws(values, labels, ids, seed, method.are_probs).to(dtype)
            some, rows = Sample(ids, values).thinned(seed, rows_to_inspect(classes))
            u[some] = draws_for_repeats(rows, labels[some], some, u[some], seed)
        scaling = given_scaling(method)
        if must_fit_scaling(method):
            if method.validate_args:
                check_values(values, method.are_probs, numbers)
            scaling, self.aside = fit_scaling(method, values, labels, unknown, torch.ones_like(ids).bool(), seed)
        self.unscored = unscored_rows(ids, labels, u, unknown, classes, scaling)._replace(seed=seed)

        self.parts = row_chunks(values, u)
        # Kept are the sorted logits and the scores; between runs ranks and scores by label too; and any copy.
        copies = (4 if reused else 2) + (values.dtype != dtype or not values.is_contiguous() or scaling is not None)
        room = budget(values) // (2 if reused else 3) // (copies * dtype.itemsize * classes)
        room = room if 2 * room >= len(values) else 0  # a small share saves little time
        self.rows = [self._rows(method, part) for part in self.parts if part.stop <= room]
        self.scored: list[Scored] = []
        self.latest: tuple[object, CalibrationScores] | None = None

    def scores(self, method: Method, score: object) -> CalibrationScores:
        """The true labels' scores. `score` is the user's own object, of which `method` may hold a replica."""
        key = (score, method.grid.score_settings, method.max_size)
        if self.latest is None or self.latest[0] != key:
            self.latest, self.scored = None, []
            self.latest = key, score_rows(method, self.values, self.unscored, self.numbers, self.rows, self.scored)
        data = self.latest[1]
        if not method.grid.needs_sizes and not method.validate_args:
            return data
        limit = (rows_for_sizes if method.grid.needs_sizes else rows_to_keep)(data.num_classes)
        return data._replace(sample=Sample(data.ids, self.values).thinned(data.seed, limit))

    def chunks(self, method: Method) -> Iterator[tuple[slice, Rows, Scored | None]]:
        """If the pool is not `reused`, each chunk is let go once it has been counted."""
        rows, scored = (self.rows[:], self.scored[:]) if self.reused else (self.rows, self.scored)
        for part in self.parts:
            yield part, rows.pop(0) if rows else self._rows(method, part), scored.pop(0) if scored else None

    def _rows(self, method: Method, part: slice) -> Rows:
        u = self.unscored.u
        return method.rows(self.values[part], u[part, None], u.dtype, self.unscored.scaling)
