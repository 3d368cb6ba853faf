"""Serving a calibration: reshape a call's arguments into a batch, check it, and apply the rule chunk by chunk."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.checking import check_batch
from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.graphs import rule_for_export
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.ops.draws import fresh_draws
from tacp_torch.ops.memory import check_output, chunks, is_small
from tacp_torch.ops.placement import can_check, in_export, in_graph
from tacp_torch.ops.seal import Seal
from tacp_torch.support.inputs import as_draws, as_rows
from tacp_torch.support.rowwise import as_groups, as_weights, check_given


class Server:
    """The steps of a call, with all that can be known beforehand worked out.

    Args:
        trial_shape: `[T]` after a calibration with a mask `[T, N]`, or else `[]`.
        seal: On the thresholds from which the rules were worked out.
        exported_in: The lowest precision that an exported graph must be safe in.

    Attributes:
        front: The dimensions that users see in front of a threshold: any trials, and any groups of rows.
    """

    def __init__(
        self,
        calibration: Calibration,
        trial_shape: tuple[int, ...],
        seal: Seal,
        exported_in: torch.dtype = torch.float32,
    ) -> None:
        self.calibration, self.trial_shape, self.seal = calibration, trial_shape, seal
        self.num_classes, self.are_probs = calibration.kept.num_classes, calibration.method.are_probs
        self.dtype, self.device = calibration.thresholds.values.dtype, calibration.thresholds.values.device
        self.front = trial_shape if calibration.group_ids is None else (*trial_shape, calibration.group_ids.shape[0])
        self._uses_draws = calibration.method.uses_draws
        self._by_row = calibration.group_ids is not None or calibration.weighted is not None
        self._entries = math.prod(trial_shape) * self.num_classes  # of a row's result
        self._row_bytes = (64 if self._by_row else 24) * self._entries

        # A predictor's `allow_empty` and `validate_args` may change at any time, so there is a rule for each case.
        self._bare_exported = exported = rule_for_export(calibration, exported_in)
        both = (False, True)
        self._checked = {each: calibration.served(allow_empty=each, checked=True) for each in both}
        self._unchecked = {each: calibration.served(allow_empty=each, checked=False) for each in both}
        self._exported = {each: calibration.served(allow_empty=each, checked=False, rule=exported) for each in both}

    def reshape(
        self, logits: Tensor, class_dim: int, u: Any, weights: Any, groups: Any, *, weighs: bool = True
    ) -> Batch:
        """The rows `[n, K]`. Unless the result `weighs` them, their `weights` need not be given."""
        values, lead = as_rows(logits, class_dim, self.num_classes)
        if self._by_row or weights is not None or groups is not None:
            if weighs:
                check_given("weights", weights, self.calibration.weighted is not None)
            check_given("groups", groups, self.calibration.group_ids is not None)
            weights, groups = as_weights(weights, lead, values), as_groups(groups, lead, values)
        if u is not None:
            u = as_draws(u, lead, values, self.dtype, validate=False)[:, None]
        return Batch(values, self.are_probs, u, weights, groups)

    def check(self, batch: Batch) -> bool:
        """Refuse bad values, with one wait for the device. True if they could be read, and all is well."""
        return can_check(batch.values) and check_batch(batch, self.calibration.group_ids, self.seal)

    def sets(self, batch: Batch, generator: torch.Generator | None, allow_empty: bool, checked: bool) -> Tensor:
        if checked:
            rule = self._checked[allow_empty]
        elif in_export():
            rule = self._exported[allow_empty]
        elif in_graph():  # it cannot look at the seal, so it works from the thresholds themselves
            rule = self.calibration.served(allow_empty=allow_empty, checked=False, rule=self.calibration.fresh_rule())
        else:
            rule = self._unchecked[allow_empty]
        if self._uses_draws:
            batch = self.with_draws(batch, generator)
        # A graph takes the rows whole, since their number may vary.
        if (checked or can_check(batch.values)) and not is_small(batch.values.shape[0] * self._row_bytes):
            return self._in_chunks(rule.sets, batch, self._row_bytes, 1)
        return rule.sets(self._converted(batch))

    def definition_for(self, groups: Tensor | None) -> Definition:
        """With the tuned values of each row's group, which an exported graph finds in its own way."""
        rule = self._bare_exported if in_export() else self.calibration.rule
        return rule.kernel_for(None, groups).definition

    def floats(self, work: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        """`[T, n, K]`: the scores or other numbers that `work` gives for any of the rows."""
        if not can_check(batch.values):
            return work(self._converted(batch))
        return self._in_chunks(work, batch, 64 * self._entries, 4)

    def with_draws(self, batch: Batch, generator: torch.Generator | None) -> Batch:
        """All are drawn at once, so that they do not depend on the chunks."""
        if not self._uses_draws or batch.u is not None:
            return batch
        u = fresh_draws(batch.values, self.dtype, generator)
        return Batch(batch.values, batch.are_probs, u, batch.weights, batch.groups)

    def restore(self, result: Tensor, logits: Tensor, class_dim: int) -> Tensor:
        """`result` in the shape of `logits`, with any trials in front."""
        if class_dim != -1:
            result = result.reshape(*self.trial_shape, *logits.movedim(class_dim, -1).shape)
            return result.movedim(-1, class_dim % logits.ndim + len(self.trial_shape))
        if result.ndim == 2 and logits.ndim == 2 and not self.trial_shape:
            return result
        return result.reshape(*self.trial_shape, *logits.shape)

    def by_class(self, part: Tensor) -> Tensor:
        """A `part` of the thresholds `[T, R, K or 1]` as `[*front, K]`."""
        return part.expand(-1, -1, self.num_classes).reshape(*self.front, self.num_classes)

    def _converted(self, batch: Batch) -> Batch:
        if batch.values.dtype == self.dtype:
            return batch
        return batch.with_values(batch.values.to(self.dtype), batch.are_probs)

    def _in_chunks(self, work: Callable[[Batch], Tensor], batch: Batch, row_bytes: int, entry_bytes: int) -> Tensor:
        values = batch.values
        parts = chunks(values.shape[0], row_bytes, values)
        if len(parts) == 1:
            return work(self._converted(batch))
        if self.trial_shape:
            remedy = "`run_trials` gives the metrics without building sets; or pass fewer rows at a time."
            size = len(values) * self._entries * entry_bytes
            check_output(f"A result of shape {[*self.trial_shape, *values.shape]}", size, remedy)
        first = work(self._converted(batch.select(parts[0])))
        result = first.new_empty(math.prod(self.trial_shape), *values.shape)
        result[:, parts[0]] = first
        for part in parts[1:]:
            result[:, part] = work(self._converted(batch.select(part)))
        return result
