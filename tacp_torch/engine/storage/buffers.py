"""A predictor's calibration as buffers, which a `state_dict` and a pickle carry."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.kept_scores import OrderedScores
from tacp_torch.engine.rules.server import Server
from tacp_torch.engine.storage.description import Description
from tacp_torch.engine.storage.notes import Notes
from tacp_torch.engine.storage.tensors import as_tensors, from_tensors
from tacp_torch.metrics.row_summary import RowSummary
from tacp_torch.ops.counting import count_by
from tacp_torch.ops.placement import can_check, constant
from tacp_torch.ops.seal import Seal
from tacp_torch.support.part import Part, freeze

FIELDS = ("limits", "max_ranks", "settings", "scores", "labels", "ranks", "used", "seed")
EXTRAS = {"lam": 2, "weights": 2, "group_ids": 2, "groups": 2, "unknown": 3, "scaling": 3, "ages": 4}
"""Later fields, each with its format. They are None, and so not in the `state_dict`, unless they are needed."""


class Storage(Part):
    """The buffers are empty until a calibration replaces them, all in one step. Their names are those of format 1.

    Attributes:
        limits: The thresholds `[K]`, less the score's `offset`. Any trials T and groups R go in front.
        max_ranks: Like `limits`, or empty unless the quantile caps ranks.
        lam: Like `limits`, for `TailAware`.
        settings: `[T · R, P]`, the tunable values.
        method: Uint8, the method's `Description`, so that its thresholds are never loaded into another.
        notes: What is stored beside the buffers.

    The others are the fields of the same name in `Calibration` and `KeptScores`.
    """

    limits: Tensor
    settings: Tensor
    scores: Tensor
    labels: Tensor
    used: Tensor
    lam: Tensor | None
    weights: Tensor | None
    groups: Tensor | None
    group_ids: Tensor | None
    unknown: Tensor | None
    notes = Notes()
    _exported_in = torch.float32
    _server: Server | None = None
    _ordered: tuple[Calibration, OrderedScores] | None = None

    def __init__(self) -> None:
        super().__init__()
        for name in (*FIELDS, "method"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))
        for name in EXTRAS:
            self.register_buffer(name, None)

    def bind(self, method: Method, description: Description) -> None:
        """From now on, read the buffers as thresholds of `method`, and accept only states with its `description`."""
        self.grid, self.built_for = method.grid, method.built_for()
        self._method, self._description = method, description
        self._swap(self._buffers, self.notes)

    @property
    def num_classes(self) -> int | None:
        return self.limits.shape[-1] or None

    @property
    def row_summary(self) -> RowSummary | None:
        return self.notes.row_summary

    @property
    def trial_shape(self) -> torch.Size:
        return self.limits.shape[: -1 if self.group_ids is None else -2]

    def follow(self, method: Method) -> None:
        """Read the buffers for the same method, but with these parts. A replica of a predictor has its own."""
        self._method = method

    def export_in(self, precision: torch.dtype) -> None:
        """From now on, give exported graphs the margin that this `precision` needs. Eager sets stay as they are."""
        self._exported_in = precision
        self._swap(self._buffers, self.notes)

    def unchanged(self) -> Server | None:
        """What was last read, unless something else has replaced the buffers or written to them."""
        server = self._server
        limits: Any = self._buffers["limits"]
        return server if server is not None and server.seal.holds(limits) else None

    def read(self, method: Method) -> Server:
        """Read the buffers again, as thresholds of `method`."""
        buffers: Any = self._buffers
        if not buffers["limits"].numel():
            raise RuntimeError("The predictor is not calibrated. Call `predictor.calibrate(logits, labels)` first.")
        server = self._read(method, buffers)
        if can_check(buffers["limits"]):
            self._server = server
        return server

    def ordered(self, calibration: Calibration) -> OrderedScores:
        """The kept scores of `calibration` in order. They are sorted on first use."""
        known = self._ordered
        if known is None or known[0] is not calibration:
            groups = calibration.settings.shape[1]
            known = calibration, OrderedScores.of(calibration.kept, calibration.method.thresholder, groups)
            if can_check(calibration.settings):
                self._ordered = known
        return known[1]

    def rows_by_class(self) -> Tensor:
        """Shaped like `limits`: the rows of each known class that set the thresholds."""
        known, cells = self.used, self.labels
        if self.unknown is not None:
            known = known & ~self.unknown
        if self.groups is not None:
            cells = cells + self.groups * self.limits.shape[-1]
        return count_by(known, cells, self.limits.numel() // len(known)).view(self.limits.shape)

    def keep(self, calibration: Calibration, batched: bool, notes: Notes) -> None:
        """Unless it is `batched`, the buffers have no dimension for trials."""
        shares_threshold = calibration.thresholds.values.shape[-1] == 1
        self._swap(as_tensors(calibration, batched), notes, shares_threshold)

    def restore(self, tensors: Mapping[str, Tensor], notes: Notes) -> None:
        device = tensors["limits"].device if self.limits.is_meta else self.limits.device
        self._swap({name: tensors[name].detach().to(device) for name in (*FIELDS, *EXTRAS) if name in tensors}, notes)

    def _swap(self, tensors: Mapping[str, Any], notes: Notes, shares_threshold: bool = False) -> None:
        """Replace all buffers at once, so that another thread sees one calibration or the other."""
        text = self._description.to_bytes([name for name in EXTRAS if tensors.get(name) is not None])
        with torch.inference_mode(False):  # an inference tensor could not be written to by a later load
            buffers = {name: _copy(tensors.get(name)) for name in (*FIELDS, "method", *EXTRAS)}
            buffers["method"] = constant(list(text), tensors["limits"], torch.uint8)
            server = None
            if tensors["limits"].numel():  # the parts may have been moved or loaded, so they are wrapped anew
                server = self._read(replace(self._method), buffers, shares_threshold)
        vars(self).update(_buffers=buffers, _server=server, _ordered=None, notes=notes)
        if server is not None:
            for part in self._method.parts():
                freeze(part)

    def _read(self, method: Method, buffers: Mapping[str, Any], shares_threshold: bool = False) -> Server:
        limits = buffers["limits"]
        trial_shape = limits.shape[: -1 if buffers["group_ids"] is None else -2]
        calibration = from_tensors(method, buffers, shares_threshold)
        return Server(calibration, tuple(trial_shape), Seal(limits), self._exported_in)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Storage":
        limits = self.limits
        super()._apply(fn, recurse)
        if self.limits is not limits and "_method" in vars(self):
            self._swap(self._buffers, self.notes)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # of an old pickle, from which the predictor takes the buffers

    def __repr__(self) -> str:
        return "Calibration()"  # the predictor's own line says what matters

    def _format_needed(self) -> int:
        return max([1, *(version for name, version in EXTRAS.items() if self._buffers[name] is not None)])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        self.notes.add_to(getattr(destination, "_metadata", {}).get(prefix[:-1], {}), self.limits)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        """Take the state whole. Torch's own loading would copy it tensor by tensor, and is left to report the rest."""
        names = (*FIELDS, *EXTRAS, "method")
        incoming = {name: state_dict[prefix + name] for name in names if prefix + name in state_dict}
        if incoming:
            self._check(incoming)
            self.restore(incoming, Notes.found_in(metadata, incoming["limits"]))
        else:
            super()._load_from_state_dict(state_dict, prefix, metadata, *args)

    def _check(self, incoming: Mapping[str, Tensor]) -> None:
        """Refuse a state before any of it is taken, whether or not the load is strict."""
        if missing := [name for name in (*FIELDS, "method") if not isinstance(incoming.get(name), Tensor)]:
            raise RuntimeError(f"The calibration's state lacks the tensors {missing}. Load all of it, or none.")
        limits, expected = incoming["limits"], self.num_classes or self.built_for
        if limits.numel() and expected not in (None, limits.shape[-1]):
            raise RuntimeError(
                f"The state was calibrated for {limits.shape[-1]} classes, but this predictor has {expected}. "
                "Load it into a fresh predictor built for those classes."
            )
        if limits.dtype not in (torch.float32, torch.float64) or incoming["method"].dtype != torch.uint8:
            raise RuntimeError(
                f"The calibration's state was converted to {limits.dtype}, and rounded thresholds void the "
                "guarantee. Convert only the model's weights, or calibrate again."
            )
        self._description.check(bytes(incoming["method"].tolist()), [name for name in EXTRAS if name in incoming])
        if "weights" in incoming and incoming["weights"].dtype != torch.float64:
            raise RuntimeError("The calibration's weights were rounded. Convert only the model's, or calibrate again.")


def _copy(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.clone(memory_format=torch.contiguous_format)
