"""Which weights a calibration belongs to, and the predictor's place in a checkpoint.

Step counts cannot tell: weight averaging, `load_state_dict` and BatchNorm all change a model without a step.
"""

import hashlib
from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from tacp_torch.lightning.names import check_order
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.saving import from_bytes, to_bytes
from tacp_torch.support.part import Part

Checksums = dict[str, str]
CHECKPOINT_KEY = "tacp_torch"
DIMENSIONS_KEY = "tacp_torch_logit_dimensions"
_NOTE = "_calibrated_for"
_PIECE = 2**20  # entries that are summed at once, at 12 bytes each


def checksums(state: Mapping[str, Any]) -> Checksums:
    """A checksum of each tensor's values, the same on every device and in every float type that holds them."""
    pruned = [name.removesuffix("_orig") for name in state if name.endswith("_orig") and f"{name[:-5]}_mask" in state]
    state = {name: state[f"{name}_orig"] * state[f"{name}_mask"] for name in pruned} | dict(state)  # as they are saved
    sums = {
        name: _row_sums(value)
        for name, value in state.items()
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value) and not value.is_meta
    }
    return {name: hashlib.sha256(rows.cpu().numpy().tobytes()).hexdigest()[:16] for name, rows in sums.items()}


def _row_sums(tensor: Tensor) -> Tensor:
    """Integer sums are exact in any order, and only one number for each row leaves the device."""
    tensor = tensor.detach()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    if tensor.ndim < 2:
        return tensor.cpu().float().view(torch.int32)
    sums = tensor.new_zeros(len(tensor), dtype=torch.long)
    height = max(_PIECE // max(tensor.shape[1:].numel(), 1), 1)
    for total, rows in zip(sums.split(height), tensor.split(height), strict=True):
        for piece in rows.flatten(1).split(_PIECE, 1):
            total += piece.float().view(torch.int32).sum(1)
    return sums


def weights_of(module: nn.Module) -> Checksums:
    """The checksums of the saved parameters and buffers. Metrics' states and predictors are not weights."""
    ours = {id(buffer) for part in module.modules() if isinstance(part, Part) for buffer in part.buffers()}
    wanted = {id(tensor) for tensor in chain(module.parameters(), module.buffers())} - ours
    return checksums({name: value for name, value in module.state_dict(keep_vars=True).items() if id(value) in wanted})


def first_change(old: Checksums, new: Checksums) -> str | None:
    """The name of a tensor that differs. A checkpoint may leave tensors out or rename them, and still agree."""
    for name in new:
        if name in old and old[name] != new[name]:
            return name
    only_old = {value for name, value in old.items() if name not in new}
    only_new = {value: name for name, value in new.items() if name not in old}
    unknown = [name for value, name in only_new.items() if value not in only_old]
    return unknown[0] if unknown and not only_old <= only_new.keys() else None


class Provenance:
    """Remembers the weights whose logits calibrated `predictor`, and how many dimensions those logits had.

    The note is kept on the predictor, so that it still holds in a copy and in another callback.
    """

    def __init__(self, predictor: ConformalPredictor) -> None:
        self.predictor = predictor

    @property
    def note(self) -> dict[str, Any]:
        return {"weights": {}, "ndim": None, "calibration": None} | vars(self.predictor).get(_NOTE, {})

    def record(self, weights: Checksums, ndim: int | None) -> None:
        vars(self.predictor)[_NOTE] = {"weights": weights, "ndim": ndim, "calibration": self._calibration()}

    def _calibration(self) -> Checksums:
        return checksums({"limits": self.predictor.calibration.limits, "scores": self.predictor.calibration.scores})

    def mismatch(self, weights: Checksums) -> str | None:
        """Why the thresholds do not hold for `weights`, or None if they do.

        A calibration made outside the callback is taken to belong to the first weights that it meets.
        """
        if not self.predictor.is_calibrated:
            return "the predictor is not calibrated"
        if self.predictor.calibration.trial_shape:
            return "the predictor is calibrated for several trials at once"
        if self.note["calibration"] != self._calibration():
            self.record(weights, None)
        name = first_change(self.note["weights"], weights)
        return name and f"the predictor was calibrated on other weights (`{name}` differs)"

    def pack(self, name: str) -> Tensor:
        """The predictor's file as a tensor of its own, which `torch.save` makes one member of the archive."""
        return torch.frombuffer(bytearray(to_bytes(self.predictor, name=name)), dtype=torch.uint8).clone()

    def unpack(self, packed: Tensor, weights: Checksums, ndim: int | None) -> bool:
        """Take over a packed calibration that belongs to `weights`, unless it is another method's."""
        predictor = self.predictor
        try:
            saved = from_bytes(packed.cpu().numpy().tobytes(), classes={type(part) for part in predictor.children()})
        except (ValueError, RuntimeError):
            return False
        check_order(predictor.class_names, saved.class_names, "the checkpoint")
        try:
            predictor.load_state_dict(saved.state_dict())
        except (ValueError, RuntimeError):
            return False
        predictor.class_names = predictor.class_names or saved.class_names
        self.record(weights, ndim)
        return True
