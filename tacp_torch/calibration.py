"""The state of a calibrated predictor, as buffers that a `state_dict` carries."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tacp_torch.description import Description
from tacp_torch.kernels import in_graph
from tacp_torch.method import Method
from tacp_torch.part import Part
from tacp_torch.quantiles.base import Cut

FIELDS = ("limits", "max_ranks", "settings", "scores", "labels", "ranks", "used", "seed")


class Calibration(Part):
    """Thresholds and tuned values, with the true labels' scores that p-values and other alphas come from.

    All buffers are empty until `store` replaces them. Values are in internal units: the published score less
    its `offset`.

    Attributes:
        limits: `[K]`, or `[T, K]` after a calibration with a mask `[T, N]`.
        max_ranks: Like `limits`, or empty unless the quantile caps ranks.
        settings: `[T, P]`, the tunable values.
        scores: `[T or 1, N]`, penalised.
        labels, ranks: `[N]`.
        used: Bool `[T, N]`, the rows that set the thresholds.
        seed: The seed of the inner splits.
        method: Uint8, the method's `Description`, so that its thresholds are never loaded into another.
    """

    limits: Tensor
    max_ranks: Tensor
    settings: Tensor
    scores: Tensor
    labels: Tensor
    ranks: Tensor
    used: Tensor
    seed: Tensor
    method: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in (*FIELDS, "method"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))
        self._built_for: int | None = None

    def bind(self, method: Method) -> None:
        """Accept only states that `method` would have produced."""
        self._description = Description(method)
        self._built_for = method._built_for
        self._sign()

    def _sign(self) -> None:
        text = list(self._description.to_bytes())
        self.store(method=torch.tensor(text, dtype=torch.uint8, device=self.limits.device))

    @property
    def num_classes(self) -> int | None:
        return self.limits.shape[-1] or None

    def store(self, **fields: Tensor) -> None:
        with torch.inference_mode(False):  # an inference tensor could not be written to by a later load
            copies = {name: value.clone(memory_format=torch.contiguous_format) for name, value in fields.items()}
        self._buffers.update(copies)

    def store_cut(self, cut: Cut, num_classes: int, batched: bool) -> None:
        limits = cut.limits.expand(-1, num_classes)
        max_ranks = limits.new_empty(1, 0) if cut.max_ranks is None else cut.max_ranks
        self.store(limits=limits if batched else limits[0], max_ranks=max_ranks if batched else max_ranks[0])

    def cut(self, shared: bool) -> Cut:
        limits = self.limits
        classes = limits.shape[-1]
        if shared and not in_graph():  # one call, where indexing would make two
            return Cut(limits.as_strided((limits.numel() // classes, 1), (classes, 1)))
        if shared:
            return Cut(limits.view(-1, classes)[:, :1])
        max_ranks = self.max_ranks
        return Cut(limits.view(-1, classes), max_ranks.view(-1, classes) if max_ranks.numel() else None)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        incoming = {name: state_dict[prefix + name] for name in (*FIELDS, "method") if prefix + name in state_dict}
        if incoming:
            self._check(incoming)
            self.store(**{name: incoming[name].detach().to(self.limits.device) for name in FIELDS})
            self._sign()  # another release may describe the same method at another length
            state_dict = {**state_dict, **{prefix + name: getattr(self, name) for name in incoming}}
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _check(self, incoming: Mapping[str, Tensor]) -> None:
        """Refuse a state before any of it is taken, whether or not the load is strict."""
        if missing := [name for name in (*FIELDS, "method") if not isinstance(incoming.get(name), Tensor)]:
            raise RuntimeError(f"The calibration's state lacks the tensors {missing}. Load all of it, or none.")
        limits, expected = incoming["limits"], self.num_classes or self._built_for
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
        try:
            difference = self._description.difference(bytes(incoming["method"].tolist()))
        except (ValueError, TypeError):
            raise RuntimeError(
                "The calibration's state is damaged, as by averaging it with others. Calibrate again."
            ) from None
        if difference:
            raise RuntimeError(
                f"The state belongs to another method ({difference}), so its thresholds would be wrong here. Build "
                "this predictor with the same arguments, or use `predictor.save` and `tacp_torch.load`, which "
                "keep them."
            )
