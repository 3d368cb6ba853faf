"""Telling whether a tensor still holds the values from which others were worked out."""

import copy

import torch
from torch import Tensor

from tacp_torch.ops.placement import on_host, stamp

_MOST_ENTRIES = 1024  # that are compared


class Seal:
    """Watches a contiguous `tensor`.

    PyTorch counts most writes, but not those through `.data` or by a collective such as `broadcast`. So a sample of
    the values is compared too: on a CPU by `holds`, and elsewhere by whoever waits for the device anyway.

    Attributes:
        is_broken: Set it if `differences` has shown any.
    """

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.is_broken = tensor, False
        self._stamp = stamp(tensor)
        self._sample = tensor.view(-1)[:: 1 + tensor.numel() // _MOST_ENTRIES]
        self._copy = self._sample.clone()
        # The array shares the tensor's memory, and may be read only while the stamp shows that to be the same.
        self._array = self._sample.numpy() if self._stamp is not None and on_host(tensor) else None
        self._bytes = None if self._array is None else self._array.tobytes()

    def holds(self, buffer: Tensor) -> bool:
        """Whether `buffer` is still that tensor, with its values. An export puts a stand-in in its place."""
        tensor = self.tensor
        if self.is_broken or (buffer is not tensor and not torch.compiler.is_exporting()):
            return False
        if torch.compiler.is_dynamo_compiling():
            return True
        if self._stamp is not None and (tensor.data_ptr(), tensor._version) != self._stamp:
            return False
        return self._array is None or self._array.tobytes() == self._bytes

    def differences(self) -> Tensor | None:
        """Bool, on the device; or None if `holds` has already looked."""
        return None if self._bytes is not None else self._sample != self._copy

    def __deepcopy__(self, memo: dict[int, object]) -> "Seal":
        twin = Seal(copy.deepcopy(self.tensor, memo))
        twin.is_broken = not self.holds(self.tensor)
        twin._copy = copy.deepcopy(self._copy, memo)
        return twin
